// Which header fields pass between a client and a site's server, and the few that change on the way.
import { type IncomingMessage, validateHeaderName, validateHeaderValue } from "node:http";
import type { Forwarder } from "./records.js";

/** One line of a message's head, as it was sent. Each character of the value is one byte. */
export type Field = [name: string, value: string];

/** They are about one connection, and not the message. */
const hopByHop = /^(connection|keep-alive|proxy-authenticate|proxy-authorization|te|transfer-encoding|upgrade)$/i;
/** All that a site on a path of the node's own name may answer with. Many others, such as NEL, act for all of that name. */
const pathSiteHeaders =
  /^(accept-ranges|age|allow|cache-control|date|etag|expires|last-modified|link|location|referrer-policy|retry-after|server|trailer|vary|(access-control|connect|content|grpc|sec-websocket|x)-.*)$/i;
/** Directives to a proxy in front of the node, which a site must not control. */
const proxyDirectives = /^x-(accel-(?!buffering)|sendfile|lighttpd)/i;
/** On the node's own name these are meant for the node, or for a proxy in front of it. */
const credentialHeaders = /^(authorization|cookie|volt-token)$/i;
/** The node writes these itself, so that a server can trust them. */
const forwardingHeaders = /^(forwarded|x-forwarded-(for|host|prefix|proto))$/i;
/** Without allow-same-origin, a page has an origin of its own, and cannot reach the console's. */
const sandbox = "sandbox allow-scripts allow-forms allow-popups allow-modals allow-downloads";

/** Where in a header's value the addresses are. A cookie for "/" reaches the site as it is. */
const addressPatterns = new Map([
  ["location", /^.+/gs],
  ["content-location", /^.+/gs],
  ["link", /(?<=(?:^|,)\s{0,8}<)[^<>]+(?=>)/g],
  ["refresh", /(?<=^[\d.]{1,16}\s{0,8}[;,]\s{0,8}url=['"]?)[^'"]+/gi],
  ["set-cookie", /(?<=;\s{0,8}path=)\/[^;\s]+/gi],
]);

export function without(fields: readonly Field[], unwanted: string): Field[] {
  return fields.filter(([name]) => name.toLowerCase() !== unwanted);
}

/** Of a request's `rawHeaders` or `rawTrailers`, what the server gets. The Host is left to the caller. */
export function requestFields(raw: readonly string[], { domain }: Forwarder): Field[] {
  return without(endToEnd(raw), "host").filter(
    ([name]) => !forwardingHeaders.test(name) && (domain !== "" || !credentialHeaders.test(name)),
  );
}

/** Of an answer's `rawHeaders` or `rawTrailers`, what the client gets. Throws if one cannot be sent. */
export function answerFields(raw: readonly string[], forwarder: Forwarder, siteOrigin: string): Field[] {
  return endToEnd(raw)
    .filter(([name]) => !proxyDirectives.test(name) && (forwarder.domain !== "" || pathSiteHeaders.test(name)))
    .map(([name, value]) => {
      validateHeaderName(name);
      validateHeaderValue(name, value);
      const pattern = addressPatterns.get(name.toLowerCase());
      return [name, pattern ? value.replace(pattern, (url) => publicAddress(url, forwarder, siteOrigin)) : value];
    });
}

/** What the final answer of a site on the node's own name gets besides. A browser enforces each of several policies. */
export function sandboxFields({ headers }: IncomingMessage, { domain }: Forwarder): Field[] {
  if (domain) return [];
  const policy: Field = ["Content-Security-Policy", sandbox];
  return "access-control-allow-origin" in headers ? [policy] : [policy, ["Access-Control-Allow-Origin", "*"]];
}

/** Node.js decodes a Content-Disposition as UTF-8 if it comes after the Content-Length. */
export function withLengthLast(fields: readonly Field[]): Field[] {
  return [...without(fields, "content-length"), ...fields.filter(([name]) => /^content-length$/i.test(name))];
}

export function headOf(statusLine: string, fields: readonly Field[]): Buffer {
  const lines = fields.map(([name, value]) => `${name}: ${value}\r\n`);
  return Buffer.from(`HTTP/1.1 ${statusLine}\r\n${lines.join("")}\r\n`, "latin1");
}

function endToEnd(raw: readonly string[]): Field[] {
  const fields = raw.flatMap((name, index): Field[] => (index % 2 === 0 ? [[name, raw[index + 1] ?? ""]] : []));
  const named = new Set(
    fields
      .filter(([name]) => /^connection$/i.test(name))
      .flatMap(([, value]) => value.split(",").map((name) => name.trim().toLowerCase())),
  );
  // A body's length must stay, whatever the sender says, or the body would be read as another request.
  named.delete("content-length");
  return fields.filter(([name]) => !hopByHop.test(name) && !named.has(name.toLowerCase()));
}

/** An address that the server gave, rewritten to its public form. One that is relative or elsewhere stays. */
function publicAddress(url: string, { path: prefix, keepPath, address }: Forwarder, siteOrigin: string): string {
  const [, origin = "", authority, rest = ""] = /^((?:https?:)?\/\/([^/?#]*))?(.*)$/is.exec(url) ?? [];
  const isAt = (other: string): boolean => withoutUsualPort(authority ?? "") === withoutUsualPort(other);
  const isPublic = authority === undefined ? rest.startsWith("/") : isAt(siteOrigin.replace(/^https?:\/\//, ""));
  if (!isPublic && !isAt(address)) return url;
  // A server that heeds X-Forwarded-Prefix has put the prefix there itself.
  const hasPrefix = keepPath || !prefix || (rest.startsWith(prefix) && /^([/?#]|$)/.test(rest.slice(prefix.length)));
  return (isPublic ? origin : siteOrigin) + (hasPrefix ? rest : prefix + rest.replace(/^\/?/, "/"));
}

function withoutUsualPort(authority: string): string {
  return authority.toLowerCase().replace(/:(80|443)$/, "");
}
