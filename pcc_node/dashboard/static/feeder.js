// The one-line diagram. A line's width is its power, and a bus's colour its voltage.
"use strict";

const LINE_WIDTHS = [1.5, 2.5, 4, 6, 8];
const MOST_LABELLED_BUSES = 30;

function feederLines(buses, flows) {
  const most = Math.max(1, ...(flows?.power_kw.slice(1).map(Math.abs) ?? []));
  const groups = new Map();
  const bars = { mode: "lines", x: [], y: [], line: { color: "#5c6875", width: 2 }, hoverinfo: "skip" };
  const middles = { x: [], y: [], text: [] };

  buses.forEach((bus, index) => {
    if (bus.parent < 0) return;
    const from = buses[bus.parent];
    const kw = flows?.power_kw[index] ?? 0;
    const color = Math.abs(kw) < 0.01 ? COLOURS.grey : kw > 0 ? COLOURS.buyer : COLOURS.seller;
    const width = LINE_WIDTHS[Math.round((LINE_WIDTHS.length - 1) * Math.abs(kw) / most)];
    if (!groups.has(color + width)) {
      groups.set(color + width, { mode: "lines", x: [], y: [], line: { color, width }, hoverinfo: "skip" });
    }
    const group = groups.get(color + width);
    group.x.push(from.x, bus.x, null);
    group.y.push(bus.y, bus.y, null);
    bars.x.push(from.x, from.x, null);
    bars.y.push(from.y, bus.y, null);

    const loading = flows?.loading[index] ? `, ${number(100 * flows.loading[index], 0)} % of its rating` : "";
    middles.x.push(bus.x - 0.5);
    middles.y.push(bus.y);
    middles.text.push(`${bus.branch}: ${number(Math.abs(kw), 1)} kW${loading}`);
  });
  return [...groups.values(), bars, { ...middles, mode: "markers", marker: { opacity: 0 }, hoverinfo: "text" }];
}

function feederBuses(site, flows, size, isLabelled) {
  const homes = site.buses.map(() => []);
  for (const customer of site.customers) homes[customer.bus].push(customer);
  const power = (customer) => flows?.export_kw[customer.id];
  const doing = (kw) => (kw === undefined ? "no reading" : `${kw > 0 ? "exports" : "imports"} ${number(Math.abs(kw), 2)} kW`);

  const symbols = homes.map((own, index) => {
    if (index === 0) return "square";
    if (own.some((customer) => power(customer) === undefined)) return "x";
    return sum(own, power) > 0 ? "triangle-up" : "circle";
  });
  const sizes = homes.map((own, index) => (index === 0 ? size + 4 : !own.length ? size / 2.5 : size));
  const hover = site.buses.map((bus, index) => [
    flows ? `${bus.id}: ${(flows.phases?.voltage_pu[index] ?? [flows.voltage_pu[index]]).map((pu) => number(pu, 3)).join(", ")} pu` : bus.id,
    ...homes[index].map((customer) => `${plain(fullName(customer))} ${doing(power(customer))}`),
  ].join("<br>"));

  const [low, high] = flows ? [Math.min(...flows.voltage_pu), Math.max(...flows.voltage_pu)] : [1, 1];
  const voltage = {
    color: flows?.voltage_pu, colorscale: "Viridis", cmin: low - 0.001, cmax: high + 0.001,
    colorbar: { title: { text: "Voltage, pu" }, orientation: "h", thickness: 8, lenmode: "pixels", len: 260,
      x: 1, xanchor: "right", y: 0, yanchor: "top", outlinewidth: 0, nticks: 4, tickformat: ".3f" },
  };
  return {
    mode: isLabelled ? "markers+text" : "markers",
    x: site.buses.map((bus) => bus.x),
    y: site.buses.map((bus) => bus.y),
    text: homes.map((own, index) => (index === 0 ? "PCC" : own.map((customer) => customer.id).join(" "))),
    textposition: "top center",
    hovertext: hover,
    hoverinfo: "text",
    cliponaxis: false,
    customdata: homes.map((own) => own[0]?.id ?? ""),
    marker: {
      symbol: symbols, opacity: 1, line: { color: COLOURS.ink, width: 0.8 },
      size: sizes.map((each, index) => (symbols[index] === "triangle-up" ? 1.25 * each : each)),
      ...(flows ? voltage : { color: COLOURS.grey }),
    },
  };
}

function feederTrades(site, trades, chosen) {
  const place = Object.fromEntries(site.customers.map((customer) => [customer.id, site.buses[customer.bus]]));
  const ends = trades.flatMap((trade) => [place[trade.seller], place[trade.buyer], null]);
  const spot = { hoverinfo: "skip", x: [place[chosen].x], y: [place[chosen].y] };
  return [
    { ...spot, mode: "markers", marker: { size: 30, color: "#009e7340" } },
    { ...spot, mode: "lines", x: ends.map((bus) => bus?.x ?? null), y: ends.map((bus) => bus?.y ?? null),
      line: { color: COLOURS.good, dash: "dot", width: 2 } },
  ];
}

async function drawFeeder(site, flows, trades, chosen, onPick) {
  const columns = 1 + Math.max(...site.buses.map((bus) => bus.x));
  const lanes = 1 + Math.max(...site.buses.map((bus) => bus.y));
  const columnWidth = byId("feeder").clientWidth / columns;
  const isLabelled = site.buses.length <= MOST_LABELLED_BUSES && columnWidth > 52;
  const height = Math.min(900, Math.max(300, 90 + lanes * (isLabelled ? 52 : 26)));
  byId("feeder").style.height = `${height}px`;

  const traces = [
    ...feederLines(site.buses, flows),
    ...(chosen ? feederTrades(site, trades, chosen) : []),
    feederBuses(site, flows, Math.max(6, Math.min(15, 0.55 * columnWidth)), isLabelled),
  ];
  const drawn = await plot("feeder", traces, {
    height, showlegend: false, hovermode: "closest", margin: { l: 4, r: 4, t: 4, b: 44 },
    xaxis: { visible: false, range: [-0.6, columns - 0.4] },
    yaxis: { visible: false, range: [lanes - 0.5, -0.7] },
  });
  drawn.removeAllListeners("plotly_click");
  drawn.on("plotly_click", ({ points }) => points[0].customdata && onPick(points[0].customdata));
}
