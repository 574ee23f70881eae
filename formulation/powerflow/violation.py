"""A broken limit, and how it is put to a reader."""

from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class Violation:
    kind: str
    element: str
    value: float
    limit: float
    block: int = -1
    index: int = -1
    """The probe or conductor, for a limit of the network."""

    @property
    def excess(self) -> float:
        return abs(self.value - self.limit)

    def __str__(self) -> str:
        if self.kind == "topology":
            return f"a loop, two sources or a barred section at {self.element}"
        if self.kind == "hunting":
            return "the model's regulator or capacitor controls never settle"
        if self.kind == "reach":
            return (
                f"{self.element} would not see a fault: {self.value:.4g} A, where it needs {self.limit:.4g} A"
            )
        if self.kind == "pickup":
            return f"{self.element} would trip on load: {self.value:.4g} A against {self.limit:.4g} A"
        unit = _UNITS.get(self.kind, " kW")
        return f"{self.kind} at {self.element}: {self.value:.4g}{unit} against {self.limit:.4g}{unit}"


_UNITS = {
    "undervoltage": " pu",
    "overvoltage": " pu",
    "rating": " A",
    "reactive": " kvar",
    "kva": " kVA",
    "unbalance": "",
    "energy": " kWh",
}
