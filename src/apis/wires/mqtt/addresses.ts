import { invalid, quote } from "../../../base/errors.js";

const defaultPorts: Partial<Record<string, string>> = { "mqtt:": "1883", "mqtts:": "8883" };
const maxTopicBytes = 65_535;
/** A broker may close the connection for one of these. */
const unsendable = /[\p{Cc}\p{Cs}\p{Noncharacter_Code_Point}]/u;

/** Returns it as it is stored. No error repeats it, since it may hold a password. */
export function checkBrokerUrl(text: string): string {
  const url = URL.canParse(text) ? new URL(text) : undefined;
  const defaultPort = url && defaultPorts[url.protocol];
  if (!url?.hostname || !defaultPort)
    throw invalid("the broker", "must be like mqtt://HOST:1883, or mqtts://HOST:8883 for TLS");
  if (url.username || url.password)
    throw invalid("the broker's address", "must hold no user or password; give --user and --password-secret");
  if (!["", "/"].includes(url.pathname) || /[?#]/.test(text))
    throw invalid("the broker's address", "must end with its port; give topics with --topic");
  return `${url.protocol}//${url.hostname.toLowerCase()}:${url.port || defaultPort}`;
}

export function checkFilter(filter: string): void {
  const levels = filter.split("/");
  const isRight = (level: string, at: number): boolean =>
    !/[+#]/.test(level) || level === "+" || (level === "#" && at === levels.length - 1);
  if (!levels.every(isRight) || unsendable.test(filter))
    throw invalid(
      `the topic filter ${quote(filter)}`,
      'may have "+" only as a whole level, "#" only as the last, and no control character',
    );
}

/** Undefined if that is no topic to publish to. Those that begin with "$" are the broker's own, so no key may choose one. */
export function topicFor(template: string, key: string): string | undefined {
  const topic = template.split("{key}").join(key);
  const isWrong =
    topic === "" ||
    /[+#]/.test(topic) ||
    unsendable.test(topic) ||
    (topic.startsWith("$") && !template.startsWith("$"));
  return isWrong || (!key && template.includes("{key}")) || Buffer.byteLength(topic) > maxTopicBytes
    ? undefined
    : topic;
}
