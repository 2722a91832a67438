// Draws the document of /api/v1/home. Whatever comes from there goes into the page as text.

import { clock, kw, kwh, moment, money, month, say, stretch, translate, date, knows } from "./words.js";

// Less than this, in kW or kWh, shows as 0.0.
const TRIFLE = 0.05;
const MOST_RUNS = 4;
const $ = (selector, root = document) => root.querySelector(selector);
const copy = (template) => $(`#${template}`).content.firstElementChild.cloneNode(true);
const capital = (text) => text[0].toUpperCase() + text.slice(1);

function element(name, ...children) {
  const made = document.createElement(name);
  made.append(...children);
  return made;
}

function shape(name, attributes, text = "") {
  const made = document.createElementNS("http://www.w3.org/2000/svg", name);
  for (const [key, value] of Object.entries(attributes)) made.setAttribute(key, value);
  made.textContent = text;
  return made;
}

export function tell(paragraph, text) {
  paragraph.hidden = !text;
  paragraph.textContent = text ?? "";
}

const nameOf = (load) => (load.id === load.kind ? say(load.kind) : `${say(load.kind)} (${load.id})`);

export function drawNow({ flows, battery, loads, time }) {
  const grid = flows?.grid_kw;
  const key = !flows ? "no_meter" : Math.abs(grid) < TRIFLE ? "balanced" : grid > 0 ? "importing" : "exporting";
  $("#clock").textContent = clock(time);
  $("#now .lead").textContent = say(key, { power: kw(grid ?? 0) });

  const parts = [
    [say("house"), flows?.house_kw],
    [say("sun"), flows?.sun_kw],
    [say(battery?.kw > 0 ? "into_battery" : "from_battery"), battery?.kw],
    ...loads.map((load) => [nameOf(load), load.kw]),
  ];
  const shown = parts.filter(([, power]) => Math.abs(power ?? 0) >= TRIFLE);
  $("#now ul").replaceChildren(
    ...shown.map(([name, power]) => element("li", element("small", name), element("b", kw(power)))),
  );
}

export function drawPrices({ prices, cheap }) {
  const times = cheap.slice(0, 3).map(stretch).join(", ");
  $("#prices .lead").textContent = say(times ? "cheap_times" : prices.length ? "level" : "no_prices", { times });

  const chart = $("#prices svg");
  chart.toggleAttribute("hidden", !times);
  if (!times) return;
  const values = prices.map((each) => each.price);
  const [lowest, highest] = [Math.min(...values), Math.max(...values)];
  const floor = Math.min(lowest, 0);
  const x = (time) => (320 * (time - prices[0].start)) / (prices.at(-1).end - prices[0].start);
  const range = say("price_range", { lowest: money(lowest), highest: money(highest) });

  const bars = prices.map(({ start, end, price }) => {
    const height = 2 + (54 * (price - floor)) / (highest - floor);
    const kind = cheap.some((each) => each.start <= start && start < each.end) ? "cheap" : "";
    return shape("rect", { x: x(start), y: 70 - height, width: Math.max(x(end) - x(start) - 1, 0), height, class: kind });
  });
  const marks = prices.filter(({ start }) => /^(00|06|12|18).00/.test(clock(start)) && x(start) < 292);
  const labels = marks.map(({ start }) => shape("text", { x: x(start), y: 82 }, clock(start)));
  chart.setAttribute("aria-label", range);
  chart.replaceChildren(...bars, ...labels, shape("text", { x: 0, y: 9 }, range));
}

export function drawMonth({ this_month: own, months }, download) {
  $("#month .lead").textContent = say("saved", { money: money(own.saving) });
  $("#month .detail").textContent = say("traded", { bought: kwh(own.bought_kwh), sold: kwh(own.sold_kwh) });
  $("#month details").hidden = !months.length;
  $("#month ul").replaceChildren(...months.map((each) => {
    const button = Object.assign(element("button", say("download")), { className: "plain" });
    button.onclick = () => download(each.month);
    const bill = say(each.bill < 0 ? "earned" : "billed", { money: money(Math.abs(each.bill)) });
    return element("li", element("span", `${month(each.month)} `, element("small", bill)), button);
  }));
}

// A card is made once and then kept, so that a control is not replaced under a finger.
function deviceCard(id, title, lead, plan, verb, addControls) {
  let card = document.getElementById(id);
  if (!card) {
    card = $("#devices").appendChild(Object.assign(copy("device"), { id }));
    addControls?.(card);
    translate(card);
  }
  $("h2", card).textContent = title;
  $(".lead", card).textContent = lead;
  $(".plan", card).replaceChildren(...(plan ?? []).slice(0, MOST_RUNS).map((run) => {
    const what = say(run.kwh < 0 ? "gives" : verb, { when: stretch(run), energy: kwh(run.kwh) });
    const line = element("li", capital(what), element("small", say(`why_${run.reason}`)));
    return Object.assign(line, { className: run.kwh < 0 ? "gives" : "" });
  }));
  return card;
}

export function drawBattery(battery, choose) {
  const level = battery.percent === null ? say("unread") : say("full", { percent: battery.percent });
  const doing = !battery.obeys ? say("not_steered") : !battery.plan ? say("self_consuming") : battery.plan.length ? "" : say("resting");
  const card = deviceCard("battery", say("battery"), `${level} ${doing}`, battery.plan, "charges", (made) => {
    const slider = $("input", made.appendChild(copy("battery-controls")));
    slider.oninput = () => { $(".reserve span", made).textContent = say("reserve", { percent: slider.value }); };
    slider.onchange = () => choose({ reserve_percent: slider.valueAsNumber });
  });
  const slider = $("input", card);
  if (!slider.matches(":active")) slider.value = battery.reserve_percent;
  slider.oninput();
}

export function drawHeat(load) {
  const lead = say(load.kw === null ? "unread" : !load.obeys ? "not_steered" : load.plan ? "heat_planned" : "on_thermostat");
  deviceCard(`load-${load.id}`, nameOf(load), lead, load.plan, "runs");
}

function carLead({ kw: power, car, plan, obeys }) {
  const values = { when: moment(car.due), energy: kwh(car.left_kwh ?? 0) };
  if (power === null) return say("unread");
  if (!car.is_connected) return say("unplugged");
  if (!obeys) return say("not_steered");
  if (car.left_kwh !== null && car.left_kwh < TRIFLE) return say("ready");
  return say(!plan ? "at_once" : car.short_kwh >= TRIFLE ? "at_full_power" : "will_be_ready", values);
}

export function drawCar(load, choose, time) {
  const { car } = load;
  const card = deviceCard(`load-${load.id}`, nameOf(load), carLead(load), load.plan, "charges", (made) => {
    const form = made.appendChild(copy("car-controls"));
    const edited = new Set();
    const wish = (wishes) => {
      edited.clear();
      delete form.dataset.edited;
      return choose({ cars: { [load.id]: wishes } });
    };
    form.oninput = ({ target }) => { edited.add(target.name); form.dataset.edited = ""; };
    form.onsubmit = (event) => {
      event.preventDefault();
      const values = { by: form.by.value, kwh: form.kwh.value === "" ? "full" : form.kwh.valueAsNumber };
      wish(Object.fromEntries([...edited].map((name) => [name, values[name]])));
    };
    form.now.onclick = () => wish({ charge_now: form.now.value === "start" });
    form.usual.onclick = () => wish({ by: null, kwh: null });
  });
  const lacks = say(car.due <= time ? "overdue" : "will_lack", { energy: kwh(car.short_kwh), when: moment(car.due) });
  tell($(".warning", card), car.short_kwh >= TRIFLE && lacks);

  const form = $("form", card);
  const wanted = car.kwh === "full" ? "" : car.kwh;
  if (!("edited" in form.dataset || $("input:focus", form))) [form.by.value, form.kwh.value] = [car.by, wanted];
  form.kwh.placeholder = say("until_full");
  form.now.value = car.charge_now ? "stop" : "start";
  form.now.textContent = say(car.charge_now ? "back_to_plan" : "charge_now");
  form.now.disabled = !car.is_connected;
  form.usual.hidden = car.is_usual;
}

export function drawUpkeep({ version, upgrades, changes }) {
  const card = document.querySelector("#upkeep");
  card.querySelector("small").textContent = `gridpact ${version}`;
  card.querySelector("input").checked = upgrades;
  card.querySelector("details").hidden = !changes.length;
  card.querySelector("ul").replaceChildren(...changes.map(({ time, key, before, after }) => {
    const word = `setting_${key.split(".").at(-1)}`;
    const name = knows(word) ? say(word) : key;
    const how = after === null ? "removed" : after.startsWith("#") ? "renewed" : before === null ? "set" : "changed";
    return Object.assign(document.createElement("li"), { textContent: `${date(time)}: ${say(`was_${how}`, { name, before, after })}` });
  }));
}
