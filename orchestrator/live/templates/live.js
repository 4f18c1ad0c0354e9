// The live page: it renews the parts marked data-live, sends forms, and keeps what was typed.
const POLL_MS = 2000;
const SETTLE_MS = 700; // new buttons are dead this long, so the second half of a double tap presses nothing
const PATIENCE_MS = 15000;
const SLOWEST_BYTES_PER_MS = 50;
const FOCUSABLE = "a, button, input, select, textarea, summary, [tabindex]";

const element = (tag, text, more = {}) => Object.assign(document.createElement(tag), { textContent: text, ...more });
const typedFields = (form) => [...form.elements].filter((f) => f.name && !["hidden", "file", "submit"].includes(f.type));

function holdButtons(part, milliseconds) {
  const buttons = [...part.querySelectorAll("button:not([hidden])")];
  const release = () => buttons.forEach((button) => (button.disabled = false));
  buttons.forEach((button) => (button.disabled = true));
  if (milliseconds) setTimeout(release, milliseconds);
  return release;
}

// Drafts. A browser may refuse storage, and the form works without it.

function withStorage(use) {
  try {
    return use(localStorage);
  } catch {
    return null;
  }
}

function saveDraft(form) {
  const values = typedFields(form).map((f) => [f.name, f.type === "checkbox" ? f.checked : f.value]);
  withStorage((storage) => storage.setItem(form.dataset.draft, JSON.stringify(Object.fromEntries(values))));
}

function restoreDraft(form) {
  const draft = withStorage((storage) => JSON.parse(storage.getItem(form.dataset.draft))) ?? {};
  for (const field of typedFields(form)) {
    const property = field.type === "checkbox" ? "checked" : "value";
    if (field.name in draft && draft[field.name] !== field[property]) {
      field[property] = draft[field.name];
      reveal(field);
    }
  }
}

function reveal(field) {
  const details = field.closest("details");
  if (details) details.open = true;
}

// Sending

function say(form, ...parts) {
  const answer = form.querySelector(".answer");
  answer.replaceChildren(...parts);
  answer.focus();
  answer.scrollIntoView({ block: "nearest" });
}

function showProblem(form, { problem, field, see }) {
  say(form, element("p", problem), ...(see ? [element("a", "See the run", { href: see })] : []));
  const wrong = field && form.elements.namedItem(field);
  if (wrong) {
    reveal(wrong);
    wrong.setAttribute("aria-invalid", "true");
    wrong.closest("label").after(form.querySelector(".answer"));
    wrong.focus();
  }
}

function askFirst(form, action, { doubts, digest }) {
  const yes = element("button", "Yes, record it", { type: "button", onclick: () => send(form, action, digest) });
  const back = () => (say(form), typedFields(form)[0].focus());
  const buttons = element("div", "", { className: "buttons" });
  buttons.append(element("button", "No, go back", { type: "button", onclick: back }), yes);
  say(form, element("b", "Is this right? Nothing is recorded yet."), ...doubts.map((text) => element("p", text)), buttons);
  holdButtons(buttons, SETTLE_MS);
}

async function send(form, action, confirmed = "") {
  if (form.ariaBusy) return;
  const body = new FormData(form);
  body.set("do", action);
  body.set("confirmed", confirmed);
  form.append(form.querySelector(".answer"));
  for (const field of form.elements) field.removeAttribute("aria-invalid");
  const bytes = [...body.values()].reduce((sum, value) => sum + (value.size ?? value.length), 0);
  const most = Number(document.body.dataset.maxUpload);
  if (bytes > most) return showProblem(form, { problem: `The files may have ${most / 2 ** 20} MB together. Nothing was sent.` });
  form.ariaBusy = "true";
  const release = holdButtons(form);
  let answer;
  try {
    const signal = AbortSignal.timeout(PATIENCE_MS + Math.round(bytes / SLOWEST_BYTES_PER_MS));
    const response = await fetch(form.action, { method: "POST", body, signal });
    answer = response.ok ? await response.json() : { problem: `${await response.text()} What you typed is kept.` };
  } catch {
    answer = { problem: "The server didn't answer. What you typed is kept. Send it again: it is never recorded twice." };
  }
  if (answer.go) {
    withStorage((storage) => storage.removeItem(form.dataset.draft));
    form.append(element("a", "Done. Go on.", { href: answer.go }));
    return location.assign(answer.go);
  }
  form.ariaBusy = null;
  release();
  if (answer.doubts) askFirst(form, action, answer);
  else showProblem(form, answer);
}

function prepare(part) {
  for (const form of part.querySelectorAll("form[data-draft]")) {
    restoreDraft(form);
    holdButtons(form, SETTLE_MS);
    form.addEventListener("input", () => saveDraft(form));
    form.addEventListener("submit", (event) => {
      event.preventDefault();
      send(form, event.submitter.value);
    });
    form.addEventListener("keydown", (event) => {
      if (event.key !== "Enter" || !event.target.dataset.enter) return;
      event.preventDefault();
      form.querySelector(`button[value="${event.target.dataset.enter}"]`).click(); // unless it is dead
    });
  }
  // The address names the run that is shown, and no longer holds the token.
  const address = new URL(document.querySelector("main").dataset.address ?? location.href, location.href);
  address.searchParams.delete("token");
  history.replaceState(null, "", address);
}

// Renewing

const shown = new WeakMap(); // each part's HTML as the server sent it
let version = "";

function remember(root) {
  for (const part of [root, ...root.querySelectorAll("[data-live]")]) shown.set(part, part.outerHTML);
}

async function replace(part, sent) {
  const fresh = document.importNode(sent, true);
  remember(fresh);
  enhance(fresh);
  await Promise.allSettled([...fresh.querySelectorAll("img")].map((image) => image.decode())); // or the page jumps
  part.querySelectorAll("table.sortable").forEach((table, place) => {
    const sorted = table.querySelector("th[aria-sort]");
    const heading = sorted && fresh.querySelectorAll("table.sortable")[place]?.tHead.rows[0].cells[sorted.cellIndex];
    if (heading) sortBy(heading);
    if (heading && sorted.ariaSort === "descending") sortBy(heading);
  });
  const focused = [...part.querySelectorAll(FOCUSABLE)].indexOf(document.activeElement);
  const scrolled = [...part.querySelectorAll(".scroll")].map((box) => box.scrollLeft);
  part.replaceWith(fresh);
  prepare(fresh);
  fresh.querySelectorAll(".scroll").forEach((box, place) => (box.scrollLeft = scrolled[place] ?? 0));
  fresh.querySelectorAll(FOCUSABLE)[focused]?.focus({ preventScroll: true });
}

async function renew() {
  const headers = { "If-None-Match": version };
  const response = await fetch(location.href, { headers, signal: AbortSignal.timeout(PATIENCE_MS) });
  if (response.status === 304) return "";
  const page = new DOMParser().parseFromString(await response.text(), "text/html");
  if (!response.ok) return `This page is out of date. ${(page.querySelector("main p") ?? page.body).textContent}`;
  if (document.querySelector("form[aria-busy]")) return "";
  for (const part of document.querySelectorAll("[data-live]")) {
    const sent = page.querySelector(part.matches("main") ? "main" : `[data-live="${part.dataset.live}"]`);
    if (part.isConnected && sent && sent.outerHTML !== shown.get(part)) await replace(part, sent);
  }
  version = response.headers.get("ETag");
  return "";
}

async function keepRenewing() {
  if (!document.hidden) {
    const problem = await renew().catch(() => "No connection to the server. This page may be out of date.");
    Object.assign(document.getElementById("connection"), { textContent: problem, hidden: !problem });
  }
  setTimeout(keepRenewing, POLL_MS);
}

remember(document.body);
enhance(document);
prepare(document);
setTimeout(keepRenewing, POLL_MS / 2);
addEventListener("pageshow", (event) => event.persisted && location.reload());
