"use strict";

const POLL_MS = 1000;
// Without any credentials that the address bar holds, which fetch would refuse.
const here = location.origin + location.pathname;
const PATIENCE_MS = 30000;
let shown = null;
let latestQuestion = 0;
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

// The form's cells by column. Null if it holds JSON text that is not one object.
function cellsOf(form) {
  const text = form.querySelector("textarea")?.value;
  if (text === undefined) {
    return new Map([...form.querySelectorAll("input")].map((input) => [JSON.parse(input.dataset.column), input.value]));
  }
  try {
    const row = JSON.parse(text);
    return Array.isArray(row) ? null : new Map(Object.entries(row));
  } catch {
    return null;
  }
}

function copyRow(from, to) {
  const oldText = from.querySelector("textarea");
  const newText = to.querySelector("textarea");
  const cells = cellsOf(from) ?? new Map();
  if (oldText && newText) {
    if (oldText.value !== oldText.defaultValue) newText.value = oldText.value;
  } else if (newText) {
    const row = [...cellsOf(to)].map(([column, typical]) => [column, cells.get(column) ?? typical]);
    newText.value = JSON.stringify(Object.fromEntries(row));
  }
  for (const input of to.querySelectorAll("input")) {
    const column = JSON.parse(input.dataset.column);
    if (cells.has(column)) input.value = cells.get(column) ?? "";
  }
}

// For other columns the form is made anew, with the row, the answer and the caret of the old one.
function replaceMain(main, fresh) {
  const oldForm = main.querySelector("form");
  const newForm = fresh.querySelector("form");
  const focused = document.activeElement;
  const caret = [focused.selectionStart, focused.selectionEnd];
  main.replaceWith(fresh);
  if (!oldForm || !newForm) return;
  copyRow(oldForm, newForm);
  // The same element, since a pending reply will be written to it.
  newForm.querySelector("output").replaceWith(oldForm.querySelector("output"));
  if (!oldForm.contains(focused)) return;
  const twin = [...newForm.elements].find((each) => each.tagName === focused.tagName && each.dataset.column === focused.dataset.column);
  twin?.focus({ preventScroll: true });
  twin?.setSelectionRange?.(...caret);
}

// The form is left alone unless the model's columns have changed.
function adopt(page) {
  const [main, fresh] = [document, page].map((each) => each.querySelector("main"));
  if (main.dataset.shape !== fresh.dataset.shape) replaceMain(main, fresh);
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
    const reply = await fetch(here, { cache: "no-cache", signal: AbortSignal.timeout(PATIENCE_MS) });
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
  return form.querySelector("textarea")?.value ?? JSON.stringify(Object.fromEntries(cellsOf(form)));
}

function describe({ version, predictions, probabilities, intervals }) {
  if (intervals) {
    const [low, high] = intervals[0].map(spelled);
    return [element("strong", spelled(predictions[0])), `95% from ${low} to ${high} · version ${version}`];
  }
  const chance = 100 * Math.max(...Object.values(probabilities[0]));
  return [element("strong", String(predictions[0])), `${chance.toFixed(1)}% likely · version ${version}`];
}

function caution(...parts) {
  const line = element("span", "");
  line.className = "caution";
  line.append(...parts);
  return line;
}

function listed(names) {
  return names.flatMap((name, at) => [at ? ", " : "", element("bdi", `"${name}"`)]);
}

// What the server says is odd about the row.
function cautions(answer) {
  const unseen = Object.entries(answer.unseen_values ?? {});
  const columns = [
    ["Far outside what was learned: ", answer.out_of_range_columns],
    ["Missing: ", answer.missing_columns],
    ["Not in the model, so ignored: ", answer.unknown_columns],
  ];
  return [
    ...unseen.map(([column, values]) => caution("Never seen in ", ...listed([column]), ": ", ...listed(values))),
    ...columns.filter(([, names]) => names?.length).map(([heading, names]) => caution(heading, ...listed(names))),
  ];
}

async function ask(form) {
  const url = new URL("intervals" in form.dataset ? "predict?interval=0.95" : "predict", here);
  try {
    const reply = await fetch(url, { method: "POST", body: rowOf(form), signal: AbortSignal.timeout(PATIENCE_MS) });
    const answer = await reply.json();
    if (!reply.ok) throw new Error(answer.error);
    return { className: "", parts: [...describe(answer), ...cautions(answer)] };
  } catch (error) {
    return { className: "bad", parts: [error.message] };
  }
}

async function predict(form) {
  const output = form.querySelector("output");
  const question = ++latestQuestion;
  output.className = "pending";
  output.replaceChildren("Predicting…");
  const { className, parts } = await ask(form);
  // Replies can come in any order.
  if (question !== latestQuestion) return;
  output.className = className;
  output.replaceChildren(...parts);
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
