// Every page works without this script. It adds live figures, local times, selecting a page, and copying.
const REFRESH_MS = 2000;
const TIMEOUT_MS = 10_000;
const localTime = new Intl.DateTimeFormat(undefined, { dateStyle: "medium", timeStyle: "medium" });

function localize(root) {
  for (const time of root.querySelectorAll("time")) time.textContent = localTime.format(new Date(time.dateTime));
}

/** Changes only what differs, so that the focus, a selection and half-typed text survive. */
function patch(old, fresh) {
  if (old.nodeName !== fresh.nodeName) return old.replaceWith(fresh);
  if (old.isEqualNode(fresh)) return;
  if (!(old instanceof Element)) return void (old.nodeValue = fresh.nodeValue);
  for (const name of old.getAttributeNames()) if (!fresh.hasAttribute(name)) old.removeAttribute(name);
  for (const { name, value } of fresh.attributes) if (old.getAttribute(name) !== value) old.setAttribute(name, value);
  const olds = [...old.childNodes];
  const freshes = [...fresh.childNodes];
  freshes.forEach((child, index) => olds[index] ? patch(olds[index], child) : old.append(child));
  for (const child of olds.slice(freshes.length)) child.remove();
}

async function refresh() {
  const headers = { "stowline-refresh": "1" };
  const response = await fetch(location.href, { headers, signal: AbortSignal.timeout(TIMEOUT_MS) });
  // The session has ended.
  if (response.redirected) return location.assign(response.url);
  if (!response.ok) throw new Error(`The node answered ${response.status}.`);
  const fresh = new DOMParser().parseFromString(await response.text(), "text/html");
  localize(fresh);
  for (const region of document.querySelectorAll("[data-live]")) patch(region, fresh.getElementById(region.id));
}

async function stayLive() {
  const stale = document.getElementById("stale");
  for (let freshAt = new Date();;) {
    await new Promise((resolve) => setTimeout(resolve, REFRESH_MS));
    if (document.hidden) continue;
    try {
      await refresh();
      freshAt = new Date();
      stale.hidden = true;
    } catch {
      if (!stale.hidden) continue;
      stale.textContent = `This node is not answering. What you see is from ${localTime.format(freshAt)}.`;
      stale.hidden = false;
    }
  }
}

function wirePicks(all) {
  const picks = [...all.form.querySelectorAll("[name=pick]")];
  const update = () => {
    const count = picks.filter((pick) => pick.checked).length;
    all.checked = count > 0 && count === picks.length;
    all.indeterminate = count > 0 && !all.checked;
    for (const button of all.form.querySelectorAll("[data-needs-pick]")) button.disabled = count === 0;
  };
  all.addEventListener("change", () => picks.forEach((pick) => pick.checked = all.checked));
  all.form.addEventListener("change", update);
  // Going back restores the ticks after this script has run.
  addEventListener("pageshow", update);
  all.parentElement.hidden = false;
  update();
}

function wireCopy(button) {
  button.hidden = false;
  button.addEventListener("click", async () => {
    const source = document.getElementById(button.dataset.copy);
    getSelection().selectAllChildren(source);
    try {
      await navigator.clipboard.writeText(source.textContent);
      button.textContent = "Copied";
    } catch {
      // Without TLS a page has no clipboard.
      button.textContent = "Selected: now press Ctrl-C";
    }
  });
}

localize(document);
document.querySelectorAll("[data-pick-all]").forEach(wirePicks);
document.querySelectorAll("[data-copy]").forEach(wireCopy);
if (document.querySelector("[data-live]")) stayLive();
