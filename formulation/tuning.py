"""Every figure that steers the search, each with its reason. None of them decides what is safe."""

# What a plan is worth, counted in the smallest load served for one step.
TERMINAL_STEPS = 10.0
"""The outage is taken to last this many steps beyond the horizon."""
OPERATION = 0.01
"""No load is given up to save operations."""

# How large a problem may be.
PATHS = (6, 2, 1)
"""To each block, from each switch that leads out of the live network: the most that fit."""
COLUMNS, WIDE_COLUMNS = 1800, 5000
"""The decisions that solve in a tenth of a second; and in about one, for when those leave load dark."""
FEW_BLOCKS = 40
"""Room is made on a second feeder for load moved off the first only among so many: the routes multiply."""
LONGEST_SEQUENCE = 12
"""The most steps that are planned whole, when a forecast with fractions of loads would never begin."""

# How hard it is solved. Counts, unlike the clock, give the same plan on every machine.
GAP = 1e-3
"""The share of the load at stake that a plan may miss and be `optimal`: less than any model's error."""
SMALL_COLUMNS = 600
"""Branch and cut on more decisions outlasts a control cycle, so it is kept for a gap over `WIDE_GAP`."""
WIDE_GAP = 0.1
NARROW_GAP = 0.003
"""A forecast with many decisions leaves this much unproved: the next cycle plans it again anyway."""
NODES = 300
"""Of branch and cut. The relaxation is tight, so later nodes prove much and find little."""
ROUNDS = 40
"""Of the planning loop. The hardest cases measured take about half as many."""

# What a failed check teaches.
ROWS_PER_CHECK = 24
"""The worst breaches imply most of the others, and each row is dense."""
ROW_MARGIN = 1e-4
"""A tangent lies outside its limit, so plans would near that for ever. Each failure quadruples it."""
DISTRUST = 3.0
"""For each per unit of breach, up to 0.1: the share of it that its tangent does not ask for."""
FAR = 0.02
"""A state this far beyond a voltage limit, in per unit, is unlike any that will hold."""
SERVICE_DOUBT_PU = 0.005
"""A load's power jumps at its `vminpu`, so a first tangent at its own bus asks this much less."""
TRIM = 0.002
"""So slight a breach in the terminal step is left for a later cycle's dispatch to trim."""
BACK_OFF = 0.9
"""The share of a failed pickup that is tried next, when no slope explains the failure."""
OPTIMISM = 0.04
"""What low voltage and the polygons can hide of a unit's limit: the share that a second look adds."""
FEW_LOADS = 30
"""Among more loads than this each is a small share, and whole ones come near any figure."""

# What keeps a plan from hunting.
ENERGY_HYSTERESIS = 0.1
"""A pickup must last this much longer than shedding asks, so that no load is taken and dropped in turn."""
DEADBAND = 0.02
"""The share of its rating by which a unit is not worth dispatching."""
