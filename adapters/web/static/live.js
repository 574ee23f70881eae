"use strict";
/* Asks the daemon for its state each second, and says so plainly when no answer comes. */

(() => {
  const EVERY_MS = 1000, LOST_AFTER_MS = 3500;
  const contact = document.getElementById("contact"), title = document.title, shown = new Map();
  let heard = performance.now();

  function changed(key, content) {
    const differs = shown.get(key) !== content;
    shown.set(key, content);
    return differs;
  }

  function show(state) {
    if (state.run !== contact.dataset.run) return location.reload();
    // Only what changed is replaced, so that a selection or a scroll position survives.
    for (const panel of new DOMParser().parseFromString(state.panels, "text/html").querySelectorAll("[data-panel]")) {
      const name = panel.dataset.panel;
      if (changed(name, panel.innerHTML)) document.querySelector(`[data-panel=${name}]`).replaceChildren(...panel.children);
    }
    if (changed("frame", JSON.stringify(state.frame))) diagram.show(state.frame);
    heard = performance.now();
  }

  // It runs on its own timer, since a daemon that hangs never makes a request fail.
  function judge() {
    const silence = performance.now() - heard, lost = silence > LOST_AFTER_MS;
    document.body.classList.toggle("lost", lost);
    document.getElementById("lost").hidden = !lost;
    document.getElementById("silence").textContent = `${Math.round(silence / 1000)} s`;
    document.title = lost ? `NO CONTACT ${title}` : title;
    if (shown.size) contact.textContent = lost ? "Last heard at" : "Updated at";
  }

  async function poll() {
    try {
      const answer = await fetch("state", { signal: AbortSignal.timeout(LOST_AFTER_MS) });
      if (answer.ok) show(await answer.json());
    } catch (error) {
      console.warn("No answer from the controller:", error.message);
    }
    judge();
    setTimeout(poll, EVERY_MS);
  }

  setInterval(judge, EVERY_MS / 2);
  poll();
})();
