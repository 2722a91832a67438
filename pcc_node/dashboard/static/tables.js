// Totals, trades, nodes and statements.
"use strict";

const PHASES = ["waiting", "offers", "plan", "target", "clearing", "signatures", "committed"];

function showFigures({ site, slots }) {
  const total = (name) => sum(slots, (row) => row[name]);
  const money = (amount) => `${number(amount, 2)} ${site.currency}`;
  const baseline = total("baseline_loss_wh");
  const figures = [
    [`${slots.filter((row) => row.is_cleared).length} of ${slots.length}`, "slots cleared"],
    [`${number(total("traded_kwh") + total("shared_kwh"), 1)} kWh`, "traded by neighbours"],
    [money(total("seller_gain")), "gained by sellers"],
    [money(total("buyer_gain")), "saved by buyers"],
    [money(total("seller_gain") + total("buyer_gain")), `cost to the PCC; ${number(total("discounts"), 2)} in discounts`],
    [`${number(total("loss_wh") / 1000, 2)} kWh`, baseline ? `losses; ${number(baseline / 1000, 2)} with no market` : "losses"],
  ];
  byId("figures").replaceChildren(
    ...figures.map(([value, label]) => element("div", [element("b", value), element("span", label, { class: "quiet" })])),
  );
}

function showPhases(site, live) {
  byId("phases").hidden = !live;
  if (!live) return;
  const steps = PHASES.filter((phase) => phase !== "plan" || site.plans).map((phase) => element("li", phase, { "aria-current": phase === live.phase && "step" }));
  byId("phases").replaceChildren(element("li", `Market for ${localTime(site, live.coming_slot)}`), ...steps);
}

function showByPhase(phases) {
  byId("by-phase-card").hidden = !phases;
  if (!phases) return;
  const on = (rows, phase) => rows.map((row) => row[phase]);
  fillTable("by-phase", ["Phase", "Import, kW", "Lowest voltage, pu", "Highest voltage, pu", "Highest loading, %"], ["a", "b", "c"].map((name, phase) => [
    name, number(phases.exchange_kw[phase], 1),
    number(Math.min(...on(phases.voltage_pu, phase)), 3), number(Math.max(...on(phases.voltage_pu, phase)), 3),
    number(100 * Math.max(...on(phases.loading, phase)), 0),
  ]));
  setText("unbalance", `The voltage unbalance reaches ${number(100 * phases.unbalance, 2)} %. The diagram shows each bus's worst phase.`);
}

function showTrades(site, trades, notes, chosen) {
  const energy = number(sum(trades, (trade) => trade.energy_kwh), 1);
  const none = `no contracts ${chosen && `for ${chosen} `}in this slot`;
  setText("trades-note", trades.length ? `${energy} kWh; prices in ${site.currency} a kWh` : none);
  setText("notes", notes.join("; "));
  fillTable("trades", ["Seller", "Buyer", "kWh", "Metered", "Seller gets", "Buyer pays"], trades.map((trade) => [
    trade.seller, trade.buyer,
    number(trade.energy_kwh, 2), number(trade.delivered_kwh, 2), number(trade.price, 3), number(trade.buyer_pays, 3),
  ]));
}

// `troubles` says, for each customer that has one, what is wrong.
function showNodes(site, troubles, good, chosen, onPick) {
  const troubled = site.customers.filter((customer) => troubles.has(customer.id));
  setText("nodes-note", `${site.customers.length - troubled.length} of ${site.customers.length} ${good}`);
  const chip = (customer) => {
    const button = element("button", customer.id, {
      class: troubles.has(customer.id) && "stale",
      title: `${fullName(customer)}: ${troubles.get(customer.id) ?? good}`,
      "aria-pressed": String(customer.id === chosen),
    });
    button.onclick = () => onPick(customer.id === chosen ? "" : customer.id);
    return button;
  };
  byId("nodes").replaceChildren(...[...troubled, ...site.customers.filter((each) => !troubles.has(each.id))].map(chip));
}

function showUpkeep(site, nodes) {
  byId("upkeep-card").hidden = !Object.values(nodes).some((node) => node.status);
  fillTable("upkeep", ["Node", "Version", "Settings of", "Clock, s", "Free, MB", "State"], Object.entries(nodes).map(([id, node]) => [
    id, node.status?.version ?? "", node.status?.number ? longTime(site, node.status.number) : "",
    node.status ? number(node.clock_offset_s, 1) : "", node.status ? number(node.status.free_bytes / 1e6, 0) : "",
    node.notes.join("; ") || "well",
  ]));
}

function showStatements({ site, slots, statements, statement_lines: lines }, chosen) {
  const all = Object.keys(lines);
  const named = (values) => Object.fromEntries(all.map((key, index) => [key, values[index]]));
  const billed = new Map(Object.entries(statements).map(([id, values]) => [id, named(values)]));

  // Energy comes before money, so that the three totals, which the style sheet picks out, come last.
  const isEnergy = (key) => key.endsWith("_kwh");
  const hasSharing = slots.some((row) => row.shared_kwh);
  const keys = all.filter((key) => hasSharing || !key.startsWith("shared_")).sort((a, b) => isEnergy(b) - isEnergy(a));
  const cells = (own) => keys.map((key) => number(own[key], isEnergy(key) ? 1 : 2));
  const names = new Map(site.customers.map((customer) => [customer.id, fullName(customer)]));
  const period = slots.length ? `${longTime(site, slots[0].slot)} to ${longTime(site, slots.at(-1).slot + site.slot_s)}` : "";

  setText("period", `${period}. Money is in ${site.currency}, and a negative bill is a credit.`);
  const order = [...new Set([...names.keys(), ...billed.keys()])].filter((id) => billed.has(id));
  fillTable("statements", ["Customer", ...keys.map((key) => lines[key])], order.map((id) => [names.get(id) ?? id, ...cells(billed.get(id))]));

  byId("statement-card").hidden = !billed.has(chosen);
  if (!billed.has(chosen)) return;
  const own = billed.get(chosen);
  setText("statement-title", `The bill of ${names.get(chosen)}`);
  setText("why", explain(own, site.currency, period));
  fillTable("statement", ["", `kWh or ${site.currency}`], cells(own).map((cell, index) => [lines[keys[index]], cell]));
}

function explain(own, currency, period) {
  const money = (amount, digits = 2) => `${number(amount, digits)} ${currency}`;
  const paid = own.local_purchases + own.discount + own.grid_fees;
  const { local_bought_kwh: bought, local_sold_kwh: sold } = own;
  return [
    `This covers ${period}.`,
    bought > 0 && `You bought ${number(bought, 1)} kWh from neighbours, at ${money(paid / bought, 3)} each after the discount and fees.`,
    sold > 0 && `You sold ${number(sold, 1)} kWh to neighbours, at ${money(-own.local_sales / sold, 3)} each.`,
    `On your tariff you bought ${number(own.tariff_bought_kwh, 1)} kWh and sold ${number(own.tariff_sold_kwh, 1)} kWh.`,
    own.bill < 0 ? `You are owed ${money(-own.bill)}.` : `You owe ${money(own.bill)}.`,
    `That is ${money(own.saving)} better than the same energy on your tariff alone.`,
  ].filter(Boolean).join(" ");
}
