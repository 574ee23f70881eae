"use strict";
/* Steps through a plan or a record, by buttons, slider, arrow keys, or a click on a plot. */

(() => {
  const [slider, previous, next, play] = ["step", "previous", "next", "play"].map((id) => document.getElementById(id));
  const last = diagram.frames.length - 1;
  let timer = null;

  function go(wanted) {
    const step = Math.min(Math.max(wanted, 0), last);
    slider.value = step;
    previous.disabled = step === 0;
    next.disabled = step === last;
    for (const element of document.querySelectorAll("[data-step]")) {
      element.classList.toggle("now", Number(element.dataset.step) === step);
    }
    diagram.show(diagram.frames[step]);
  }

  function stop() {
    clearInterval(timer);
    timer = null;
    play.setAttribute("aria-pressed", false);
  }

  function jump(step) {
    stop();
    go(step);
  }

  play.onclick = () => {
    if (timer) return stop();
    if (slider.valueAsNumber === last) go(0);
    play.setAttribute("aria-pressed", true);
    timer = setInterval(() => (slider.valueAsNumber + 1 < last ? go : jump)(slider.valueAsNumber + 1), 1200);
  };
  slider.oninput = () => jump(slider.valueAsNumber);
  previous.onclick = () => jump(slider.valueAsNumber - 1);
  next.onclick = () => jump(slider.valueAsNumber + 1);
  document.addEventListener("click", (event) => {
    const target = event.target.closest("[data-go]");
    if (target) jump(Number(target.dataset.step));
  });
  document.addEventListener("keydown", (event) => {
    const by = { ArrowLeft: -1, ArrowRight: 1 }[event.key];
    if (by && !event.altKey && !event.target.matches("input")) jump(slider.valueAsNumber + by);
  });
  go(last);
})();
