// Keeps the page current: fetches it again, and swaps in the parts that have changed.
"use strict";

const PAUSE_MILLIS = 1000;
const PATIENCE_MILLIS = 5000;

/** @type {Map<string, string>} Each part as the server last sent it. */
const sent = new Map([...document.querySelectorAll("[data-live]")].map((part) => [part.id, part.outerHTML]));
let newest = 0;
let timer = 0;

/** @returns {void} */
function showLocalTimes() {
  for (const time of document.querySelectorAll("time")) {
    const date = new Date(Number(time.dataset.epoch) * 1000);
    const isToday = date.toDateString() === new Date().toDateString();
    time.textContent = isToday ? date.toLocaleTimeString() : date.toLocaleString();
  }
}

/** @returns {Promise<Document | null>} */
async function fetchPage() {
  try {
    const response = await fetch(location.href, { signal: AbortSignal.timeout(PATIENCE_MILLIS) });
    return response.ok ? new DOMParser().parseFromString(await response.text(), "text/html") : null;
  } catch {
    return null;
  }
}

/** @returns {Promise<void>} */
async function refresh() {
  clearTimeout(timer);
  const turn = ++newest;
  const page = await fetchPage();
  // The answer to an earlier search may come last.
  if (turn !== newest) return;
  document.getElementById("offline").hidden = page !== null;
  document.title = page?.title ?? "hourgate does not answer";
  for (const part of page?.querySelectorAll("[data-live]") ?? []) {
    if (sent.get(part.id) !== part.outerHTML) {
      sent.set(part.id, part.outerHTML);
      document.getElementById(part.id).replaceWith(part);
      showLocalTimes();
    }
  }
  timer = setTimeout(refresh, PAUSE_MILLIS);
}

const search = document.querySelector("input[name=q]");
search.addEventListener("input", () => {
  const url = new URL(location.href);
  url.searchParams.set("q", search.value);
  url.searchParams.delete("routes");
  history.replaceState(null, "", url);
  refresh();
});
showLocalTimes();
timer = setTimeout(refresh, PAUSE_MILLIS);
