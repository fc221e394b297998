"use strict";

const POLL_MS = 1000;
// Without any credentials that the address bar holds, which fetch would refuse.
const here = location.origin + location.pathname;
let shown = null;
const drawn = new WeakMap();

function element(tag, text) {
  const made = document.createElement(tag);
  made.textContent = text;
  return made;
}

function spelled(value) {
  if (typeof value !== "number") return String(value);
  const digits = Math.abs(value) < 1e4 ? { maximumSignificantDigits: 4 } : { maximumFractionDigits: 0 };
  return value.toLocaleString("en", digits);
}

function showAges() {
  const units = [[86400, "d"], [3600, "h"], [60, "min"], [1, "s"]];
  for (const time of document.querySelectorAll("time")) {
    const seconds = Math.max(0, (Date.now() - Date.parse(time.dateTime)) / 1000);
    const [size, unit] = units.find(([size]) => seconds >= 2 * size) ?? units.at(-1);
    time.textContent = `${Math.floor(seconds / size)} ${unit} ago`;
  }
}

// The form is left alone, with whatever has been typed, unless the model's columns have changed.
function adopt(page) {
  const [main, fresh] = [document, page].map((each) => each.querySelector("main"));
  if (main.dataset.shape !== fresh.dataset.shape) main.replaceWith(fresh);
  for (const part of page.querySelectorAll("[data-live]")) {
    const [old, html] = [document.getElementById(part.id), part.outerHTML];
    // A part that has not changed keeps its selection, focus and tooltip.
    if (drawn.get(old) === html) continue;
    drawn.set(part, html);
    if (old.querySelector("details[open]")) part.querySelector("details")?.setAttribute("open", "");
    const { scrollTop = 0, scrollLeft = 0 } = old.querySelector(".scroll") ?? {};
    old.replaceWith(part);
    part.querySelector(".scroll")?.scrollTo(scrollLeft, scrollTop);
  }
}

async function refresh() {
  try {
    const reply = await fetch(here, { cache: "no-cache", signal: AbortSignal.timeout(30 * POLL_MS) });
    if (!reply.ok) throw new Error(reply.statusText);
    const html = await reply.text();
    if (html !== shown) adopt(new DOMParser().parseFromString(html, "text/html"));
    shown = html;
  } catch {
    shown = null;
    drawn.delete(document.getElementById("header"));
    Object.assign(document.getElementById("state"), { className: "state bad", textContent: "Cannot reach the server" });
  }
  // What is left on the page is no longer known to be true.
  document.body.classList.toggle("outdated", shown === null);
  showAges();
}

function rowOf(form) {
  const cells = [...form.querySelectorAll("input")].map((input) => [JSON.parse(input.dataset.column), input.value]);
  return form.querySelector("textarea")?.value ?? JSON.stringify(Object.fromEntries(cells));
}

function describe({ version, predictions, probabilities, intervals }) {
  if (intervals) {
    const [low, high] = intervals[0].map(spelled);
    return [element("strong", spelled(predictions[0])), `95% from ${low} to ${high} · version ${version}`];
  }
  const chance = 100 * Math.max(...Object.values(probabilities[0]));
  return [element("strong", String(predictions[0])), `${chance.toFixed(1)}% likely · version ${version}`];
}

async function predict(form) {
  const output = form.querySelector("output");
  const url = new URL("intervals" in form.dataset ? "predict?interval=0.95" : "predict", here);
  try {
    const reply = await fetch(url, { method: "POST", body: rowOf(form) });
    const answer = await reply.json();
    if (!reply.ok) throw new Error(answer.error);
    output.replaceChildren(...describe(answer));
    output.className = "";
  } catch (error) {
    output.replaceChildren(error.message);
    output.className = "bad";
  }
}

async function follow() {
  if (!document.hidden) await refresh();
  setTimeout(follow, POLL_MS);
}

document.addEventListener("submit", (event) => {
  event.preventDefault();
  predict(event.target);
});
showAges();
follow();
