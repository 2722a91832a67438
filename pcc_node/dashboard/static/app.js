// What is on show, and keeping it up to date. A report holds its answers; the dashboard asks its server.
"use strict";

const POLL_MS = 1000;
const answers = byId("answers") && JSON.parse(byId("answers").textContent);

// `slot` is null while the page follows the present, and `until` while it shows the newest slots.
const state = { window: null, live: null, slot: null, until: null, customer: "", turn: 0 };

async function ask(path) {
  if (answers) return answers[path] ?? null;
  const response = await fetch(`api/v1/${path}`);
  if (!response.ok) throw new Error(await response.text());
  return response.json();
}

async function loadWindow() {
  const isFirst = !state.window;
  state.window = await ask(state.until ? `slots?until=${state.until}` : "slots");
  const { site, slots } = state.window;

  document.title = `${site.name} · gridpact`;
  setText("name", site.name);
  setText("terms", site.terms);
  setText("warnings", answers?.warnings.join("\n") ?? "");
  setText("findings", answers?.findings.join(" ") ?? "");
  if (byId("customer").length !== site.customers.length + 1) {
    byId("customer").replaceChildren(new Option("All customers", ""), ...site.customers.map((c) => new Option(fullName(c), c.id)));
  }
  if (isFirst && !state.live && slots.length) {
    const shown = steps();
    state.slot = shown.reduce((best, row) => (row.contracted_kwh > best.contracted_kwh ? row : best)).slot;
  }
  showFigures(state.window);
  showStatements(state.window, state.customer);
}

// The slots that the slider reaches.
const steps = () => state.window.slots.filter((row) => !answers || `slots/${row.slot}` in answers);
const shownSlot = () => state.slot ?? state.live?.slot ?? state.window.slots.at(-1)?.slot ?? 0;

async function render() {
  const turn = ++state.turn;
  const slot = shownSlot();
  const view = await ask(`slots/${slot}`);
  if (turn !== state.turn || !view) return;

  const { site } = state.window;
  const live = state.slot === null ? state.live : null;
  const flows = live ? live.flows : view.flows;
  const trades = view.trades.filter((trade) => ["", trade.seller, trade.buyer].includes(state.customer));

  showControls(site, slot, live);
  showTrades(site, trades, view.notes, state.customer);
  drawSeries(state.window, slot);
  drawDay(state.window, view.day);

  const exchange = flows && `${flows.power_kw[0] < 0 ? "exports" : "imports"} ${number(Math.abs(flows.power_kw[0]), 1)} kW`;
  setText("feeder-note", flows ? `${exchange} ${live ? "now" : "on average in this slot"}` : "no readings yet");
  drawFeeder(site, flows, trades, state.customer, pick);
  showByPhase(flows?.phases);

  const isComing = live?.residuals_wh.length > 0;
  const residuals = isComing ? live.residuals_wh : view.residuals_wh;
  const rounds = `${residuals.length} rounds for ${localTime(site, isComing ? live.coming_slot : slot)}`;
  drawConvergence(residuals, residuals.length ? rounds : view.method === "central" ? "cleared centrally" : "");

  const unread = site.customers.filter((each) => view.metered.length && !view.metered.includes(each.id));
  const troubles = live
    ? live.stale.map((id) => [id, "stale"])
    : [...unread.map((each) => [each.id, "no meter reading"]), ...Object.entries(view.left_out)];
  showNodes(site, new Map(troubles), live ? "online" : view.method ? "took part" : "metered", state.customer, pick);
  document.body.dataset.slot = slot;
}

function showControls(site, slot, live) {
  const slots = steps().map((row) => row.slot);
  const index = slots.findLastIndex((each) => each <= slot);
  Object.assign(byId("slider"), { max: slots.length - 1, value: index });
  setText("when", longTime(site, live ? live.time : slot));
  byId("previous").disabled = index <= 0 && !state.window.has_earlier;
  byId("next").disabled = index >= slots.length - 1 && !state.until;
  byId("now").hidden = !state.live;
  byId("now").setAttribute("aria-pressed", String(Boolean(live)));
}

function pick(customer) {
  state.customer = byId("customer").value = customer;
  showStatements(state.window, customer);
  guarded(render);
}

// Past either end of the slots that are loaded, load their neighbours.
async function step(by) {
  const from = shownSlot();
  const neighbour = () => (by < 0 ? steps().findLast((row) => row.slot < from) : steps().find((row) => row.slot > from));
  if (!neighbour()) {
    const later = from + (state.window.slots.length + 1) * state.window.site.slot_s;
    state.until = by < 0 ? from : later;
    await loadWindow();
    if (!neighbour()) {
      state.until = null;
      await loadWindow();
    }
  }
  state.slot = neighbour()?.slot ?? from;
  await render();
}

async function poll() {
  const before = state.live;
  state.live = await ask("live");
  const hasNews = !state.window || before?.entries !== state.live?.entries;
  if (hasNews) await loadWindow();
  showPhases(state.window.site, state.live);
  showUpkeep(state.window.site, state.live?.nodes ?? {});
  if (hasNews || (state.live && state.slot === null)) await render();
}

async function guarded(work) {
  try {
    await work();
    setText("problem", state.live?.problems.join("; ") ?? "");
    return true;
  } catch (error) {
    setText("problem", `This page is not up to date: ${error.message}`);
    return false;
  }
}

async function keepPolling() {
  const isAnswered = await guarded(poll);
  if (state.live || !isAnswered) setTimeout(keepPolling, POLL_MS);
}

byId("previous").onclick = () => guarded(() => step(-1));
byId("next").onclick = () => guarded(() => step(1));
byId("customer").onchange = (event) => pick(event.target.value);
byId("slider").oninput = (event) => {
  state.slot = steps()[event.target.value].slot;
  guarded(render);
};
byId("now").onclick = () => guarded(async () => {
  state.slot = state.until = null;
  await loadWindow();
  await render();
});
addEventListener("resize", () => state.window && guarded(render));
keepPolling();
