// The page's texts, and numbers and times as its reader writes them. Times are the home's, wherever the phone is.

// The button goes from each to the next, which its "other_language" names. The printed sheets have a list too.
const LANGUAGES = ["en", "de"];
let texts, locale, home;

export async function speak(wanted) {
  const asked = [wanted, ...navigator.languages].find((each) => LANGUAGES.includes(each?.slice(0, 2))) ?? "en";
  const language = asked.slice(0, 2);
  texts = await (await fetch(`${language}.json`)).json();
  locale = navigator.languages.find((each) => each.startsWith(language)) ?? language;
  document.documentElement.lang = language;
}

export const otherLanguage = () => LANGUAGES[(LANGUAGES.indexOf(document.documentElement.lang) + 1) % LANGUAGES.length];
export const setHome = (latest) => { home = latest; };

export const say = (key, values = {}) => texts[key].replace(/\{(\w+)\}/g, (_, name) => values[name]);

export const knows = (key) => Object.hasOwn(texts, key);

export function translate(root) {
  for (const each of root.querySelectorAll("[data-text]")) each.textContent = say(each.dataset.text);
}

const number = (value, digits) =>
  value.toLocaleString(locale, { minimumFractionDigits: digits, maximumFractionDigits: digits });
const dated = (seconds, parts) => new Date(1000 * seconds).toLocaleString(locale, { timeZone: home.timezone, ...parts });

export const kw = (value) => `${number(Math.abs(value), 1)}\u00a0kW`;
export const kwh = (value) => `${number(Math.abs(value), 1)}\u00a0kWh`;
export const money = (value) => `${number(value, 2)}\u00a0${home.currency}`;
export const date = (seconds) => dated(seconds, { dateStyle: "medium" });
export const clock = (seconds) => dated(seconds, { hour: "2-digit", minute: "2-digit", hourCycle: "h23" });
export const month = (name) =>
  new Date(`${name}-15T12:00Z`).toLocaleString(locale, { month: "long", year: "numeric" });

export function moment(seconds) {
  const day = (time) => dated(time, { weekday: "long" });
  if (dated(seconds, { dateStyle: "short" }) === dated(home.time, { dateStyle: "short" })) return clock(seconds);
  return `${day(seconds) === day(home.time + 86400) ? say("tomorrow") : day(seconds)} ${clock(seconds)}`;
}

export const stretch = ({ start, end }) =>
  start <= home.time ? say("until", { end: clock(end) }) : `${moment(start)}–${clock(end)}`;
