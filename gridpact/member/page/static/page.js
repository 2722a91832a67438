// Keeps the page up to date, and sends the residents' choices.

import { drawBattery, drawCar, drawHeat, drawMonth, drawNow, drawPrices, drawUpkeep, tell } from "./cards.js";
import { otherLanguage, say, setHome, speak, translate } from "./words.js";

const REFRESH_MS = 3000;
const $ = (selector) => document.querySelector(selector);
let home, asked = 0, refusal = null, token = localStorage.token;

async function ask(path, options = {}) {
  const headers = { "Content-Type": "application/json" };
  if (token) headers.Authorization = `Bearer ${token}`;
  const response = await fetch(`api/v1/${path}`, { headers, ...options });
  $("#unlock").hidden = response.status !== 401;
  if (response.ok) return response;
  throw Object.assign(new Error((await response.json()).error), { status: response.status });
}

async function show(path, options) {
  const turn = ++asked;
  try {
    const answer = await (await ask(path, options)).json();
    if (turn !== asked) return;
    setHome(home = answer);
    draw();
    tell($("#problem"), refusal);
  } catch (error) {
    if (options) refusal = say("not_saved", { reason: error.status ? error.message : say("unreachable") });
    if (error.status === 401) $("main").hidden = true;
    tell($("#problem"), error.status !== 401 && (refusal ?? say("unreachable")));
  }
}

function choose(wishes) {
  refusal = null;
  return show("choices", { method: "PATCH", body: JSON.stringify(wishes) });
}

async function download(month) {
  try {
    const href = URL.createObjectURL(await (await ask(`statements/${month}.csv`)).blob());
    Object.assign(document.createElement("a"), { href, download: `${home.id}-${month}.csv` }).click();
  } catch {
    tell($("#problem"), say("unreachable"));
  }
}

function draw() {
  $("main").hidden = false;
  tell($("#notice"), home.paused ? say("paused") : !home.has_market && say("no_market"));
  drawNow(home);
  drawPrices(home);
  for (const load of home.loads) (load.car ? drawCar : drawHeat)(load, choose, home.time);
  if (home.battery) drawBattery(home.battery, choose);
  drawMonth(home, download);
  $("#pause").hidden = !home.can_pause;
  $("#pause input").checked = home.paused;
  drawUpkeep(home);
}

async function useLanguage(language) {
  await speak(language);
  translate(document);
  if (home) draw();
}

// The token comes once, from the sheet's QR code or by hand. It stays in this browser only if it opens the page.
async function useToken(text) {
  const offered = text.replace(/[^\w-]/g, "");
  history.replaceState(null, "", location.pathname);
  const answer = offered && await fetch("api/v1/home", { headers: { Authorization: `Bearer ${offered}` } }).catch(() => null);
  if (answer && answer.status !== 401) token = localStorage.token = offered;
  const isWrong = offered ? answer?.status === 401 : text !== "";
  $("#unlock .warning").hidden = !isWrong;
  await show("home");
}

$("#language").onclick = () => useLanguage(localStorage.language = otherLanguage());
$("#pause input").onchange = ({ target }) => choose({ paused: target.checked });
$("#upkeep input").onchange = ({ target }) => choose({ upgrades: target.checked });
$("#unlock").onsubmit = (event) => {
  event.preventDefault();
  useToken(event.target.token.value);
};
onhashchange = () => useToken(location.hash);

await useLanguage(localStorage.language);
await useToken(location.hash);
for (;;) {
  await new Promise((done) => setTimeout(done, REFRESH_MS));
  if (!document.hidden) await show("home");
}
