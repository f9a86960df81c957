// What every page has. All of them work without it.

const REFRESH_MS = 10_000;
const PATIENCE_MS = 10_000;

// A page that was opened by an address without a partition stays with its own when it is loaded again.
const address = new URL(location);
if (document.body.dataset.partition && !address.searchParams.has("partition")) {
  address.searchParams.set("partition", document.body.dataset.partition);
  history.replaceState(null, "", address);
}

function moveAmongRows(step) {
  const rows = [...document.querySelectorAll("tbody tr")].filter((row) => row.querySelector("a, button"));
  const next = rows[rows.indexOf(document.activeElement.closest("tr")) + step];
  next?.querySelector("a, button").focus();
}

const KEYS = {
  "/": () => document.querySelector("[type=search]")?.focus(),
  j: () => moveAmongRows(1),
  k: () => moveAmongRows(-1),
};

document.addEventListener("keydown", (event) => {
  const isTyping = event.target.matches("input:not([type=range]), textarea, select");
  if (Object.hasOwn(KEYS, event.key) && !isTyping && !event.ctrlKey && !event.altKey && !event.metaKey) {
    event.preventDefault();
    KEYS[event.key]();
  }
});

// A second click on a slow form would send a study twice. A download leaves its form on the screen.
document.addEventListener("submit", (event) => {
  if (event.target.getAttribute("method") !== "post" || "download" in event.target.dataset) return;
  if (event.target.ariaBusy) event.preventDefault();
  event.target.ariaBusy = "true";
});
window.addEventListener("pageshow", () => {
  for (const form of document.forms) form.ariaBusy = null;
});

async function refresh(live) {
  const answer = await fetch(live.dataset.source, { signal: AbortSignal.timeout(PATIENCE_MS) }).catch(() => null);
  // The session has ended, or the partition is gone. The page that comes instead says which.
  if ([401, 404].includes(answer?.status)) return location.reload();
  const fresh = answer?.ok ? await answer.text().catch(() => null) : null;
  showWhetherStale(live, fresh === null);
  if (fresh !== null) replaceKeepingFocus(live, fresh);
}

function showWhetherStale(live, isStale) {
  const banner = document.getElementById("stale");
  banner.hidden = !isStale;
  banner.querySelector("span").textContent = live.querySelector("[data-as-of]").dataset.asOf;
  live.classList.toggle("stale", isStale);
  document.title = isStale ? `No answer · ${title}` : title;
}

// The focus goes only to a link or button that does the very same.
function replaceKeepingFocus(live, html) {
  const meaning = (control) => control.href ?? control.form.outerHTML;
  const focused = live.querySelector(":focus");
  live.innerHTML = html;
  const isSame = (one) => focused && meaning(one) === meaning(focused);
  [...live.querySelectorAll("a, button")].find(isSame)?.focus({ preventScroll: true });
}

async function keepFresh(live) {
  document.addEventListener("visibilitychange", () => document.hidden || refresh(live));
  for (;;) {
    await new Promise((resolve) => setTimeout(resolve, REFRESH_MS));
    if (!document.hidden) await refresh(live);
  }
}

const title = document.title;
const live = document.getElementById("live");
if (live) keepFresh(live);
