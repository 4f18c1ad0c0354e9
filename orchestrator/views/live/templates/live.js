// The live page: it renews the parts marked data-live, sends forms, and keeps what was typed.
const POLL_MS = 2000;
const SETTLE_MS = 700; // new buttons are dead this long, so the second half of a double tap presses nothing
const PATIENCE_MS = 15000;
const SLOWEST_BYTES_PER_MS = 50;
const FOCUSABLE = "a, button, input, select, textarea, summary, [tabindex]";

const element = (tag, text, more = {}) => Object.assign(document.createElement(tag), { textContent: text, ...more });
const typedFields = (form) => [...form.elements].filter((f) => f.name && !["hidden", "file", "submit"].includes(f.type));

function holdButtons(part, milliseconds) {
  const buttons = [...part.querySelectorAll("button:not([hidden], .number *)")];
  const release = () => buttons.forEach((button) => (button.disabled = Boolean(button.closest("[data-stale]"))));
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
    (wrong.closest(".number") ?? wrong.closest("label")).after(form.querySelector(".answer"));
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

const receivedLogs = new WeakMap(); // the server's handle for each log that it has, by the chosen file

function tooLarge(log, files) {
  const { maxLog, maxUpload } = document.body.dataset;
  if (log?.size > maxLog) return { field: "log", problem: `A log may have ${maxLog / 2 ** 30} GB. Nothing was sent.` };
  if (files.reduce((sum, file) => sum + file.size, 0) > maxUpload) {
    return { field: "files", problem: `These files may have ${maxUpload / 2 ** 20} MB together. Nothing was sent.` };
  }
}

// Only XMLHttpRequest tells how far an upload has got.
function post(address, body, timeout, onprogress) {
  return new Promise((resolve) => {
    const request = Object.assign(new XMLHttpRequest(), { timeout });
    request.upload.onprogress = onprogress;
    request.onloadend = () => {
      const isJson = request.getResponseHeader("Content-Type") === "application/json";
      if (request.status === 200 && isJson) resolve(JSON.parse(request.responseText));
      else if (request.status) resolve({ problem: `${request.responseText} What you typed is kept.` });
      else resolve({ problem: "The server didn't answer. What you typed is kept. Send it again: it is never recorded twice." });
    };
    request.open("POST", address);
    request.send(body);
  });
}

async function postEntry(form, body, log) {
  const bytes = [...body.values()].reduce((sum, value) => sum + (value.size ?? value.length), 0);
  const timeout = PATIENCE_MS + Math.round(bytes / SLOWEST_BYTES_PER_MS);
  const line = form.querySelector(".sending");
  const show = (text) => Object.assign(line, { textContent: text, hidden: !(log && text) });
  const judging = "Reading the log…";
  const progress = ({ loaded, total }) => show(loaded < total ? `Sending the log: ${Math.floor((100 * loaded) / total)}%` : judging);
  let answer;
  if (receivedLogs.has(log)) {
    const short = new FormData();
    for (const [name, value] of body) if (name !== "log") short.append(name, value);
    short.set("received_log", receivedLogs.get(log));
    answer = await post(form.action, short, timeout, progress);
  }
  if (!answer || answer.send_log_again) answer = await post(form.action, body, timeout, progress);
  if (answer.received_log) receivedLogs.set(log, answer.received_log);
  show("");
  return answer;
}

async function send(form, action, confirmed = "") {
  if (form.ariaBusy) return;
  const body = new FormData(form);
  body.set("do", action);
  body.set("confirmed", confirmed);
  form.append(form.querySelector(".answer"));
  for (const field of form.elements) field.removeAttribute("aria-invalid");
  const log = form.elements.log?.files[0];
  const refusal = tooLarge(log, body.getAll("files"));
  if (refusal) return showProblem(form, refusal);
  form.ariaBusy = "true";
  const release = holdButtons(form);
  const answer = await postEntry(form, body, log);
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

// The sign's button and the yes/no switch both write into the field, which alone is sent.
function prepareNumber(part) {
  const field = part.querySelector("input");
  const choices = [...part.querySelectorAll("[data-set]")];
  const show = () => choices.forEach((choice) => (choice.ariaPressed = String(choice.dataset.set === field.value)));
  const set = (value) => {
    field.value = value;
    field.dispatchEvent(new Event("input", { bubbles: true }));
  };
  for (const choice of choices) choice.onclick = () => set(choice.dataset.set);
  part.querySelector("[data-sign]").onclick = () => {
    set(field.value.startsWith("-") ? field.value.slice(1) : `-${field.value}`);
    field.focus();
  };
  field.addEventListener("input", show);
  show();
}

function prepare(part) {
  for (const form of part.querySelectorAll("form[data-draft]")) {
    restoreDraft(form);
    form.querySelectorAll(".number").forEach(prepareNumber);
    holdButtons(form, SETTLE_MS);
    form.addEventListener("input", () => saveDraft(form));
    form.addEventListener("change", ({ target }) => target.type === "file" && form.querySelector(".answer").replaceChildren());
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
  const opened = [...part.querySelectorAll("details.topic[open]")].map((topic) => topic.id);
  for (const topic of fresh.querySelectorAll("details.topic")) topic.open = opened.includes(topic.id);
  for (const select of fresh.querySelectorAll("select")) {
    select.value = [...part.querySelectorAll("select")].find((old) => old.name === select.name)?.value ?? select.value;
  }
  const focused = [...part.querySelectorAll(FOCUSABLE)].indexOf(document.activeElement);
  const scrolled = [...part.querySelectorAll(".scroll")].map((box) => box.scrollLeft);
  part.replaceWith(fresh);
  prepare(fresh);
  fresh.querySelectorAll(".scroll").forEach((box, place) => (box.scrollLeft = scrolled[place] ?? 0));
  fresh.querySelectorAll(FOCUSABLE)[focused]?.focus({ preventScroll: true });
}

// A form that the server no longer offers would be refused, so its buttons go off. What was typed stays.
function markStale(page) {
  const offered = [...page.querySelectorAll("form[data-draft]")].map((form) => form.dataset.draft);
  for (const form of document.querySelectorAll("form[data-draft]")) {
    const isStale = !offered.includes(form.dataset.draft);
    if (isStale === form.hasAttribute("data-stale")) continue;
    form.toggleAttribute("data-stale", isStale);
    form.querySelectorAll("button:not([hidden])").forEach((button) => (button.disabled = isStale));
    const standing = isStale && page.querySelector("main").dataset.standing;
    if (standing) form.querySelector(".answer").replaceChildren(element("p", `${standing} Reload the page to change it again.`));
  }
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
  markStale(page);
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
