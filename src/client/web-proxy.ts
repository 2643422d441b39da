import { once } from "node:events";
import { type IncomingMessage, request } from "node:http";
import { isIP, type Socket } from "node:net";
import { connect as connectTls } from "node:tls";
import { joinAddress, splitAddress } from "../base/address.js";
import { invalid, unavailable } from "../base/errors.js";
import { Networks } from "../base/networks.js";

/** An HTTP proxy that `HTTPS_PROXY` names. */
export interface WebProxy {
  readonly host: string;
  readonly port: number;
  readonly secure: boolean;
  /** The value of Proxy-Authorization. */
  readonly authorization: string | undefined;
}

/** The proxy for an address, unless there is none or `NO_PROXY` exempts it. The lower-case variables win, as in curl. */
export function proxyFor(host: string, port: number, env = process.env): WebProxy | undefined {
  const text = (env.https_proxy || env.HTTPS_PROXY || "").trim();
  const exempt = (env.no_proxy || env.NO_PROXY || "").split(/[\s,]+/).filter(Boolean);
  return !text || exempt.some((entry) => covers(entry.toLowerCase(), host.toLowerCase(), port))
    ? undefined
    : parse(text);
}

/** Asks the proxy at the other end of `socket` for a connection to `address`. */
export async function tunnelThrough(
  socket: Socket,
  proxy: WebProxy,
  address: string,
  signal: AbortSignal,
): Promise<Socket> {
  const { host, secure, authorization } = proxy;
  const carrier = secure ? connectTls({ socket, host, ...(!isIP(host) && { servername: host }) }) : socket;
  const headers = { host: address, ...(authorization && { "proxy-authorization": authorization }) };
  const asking = request({ createConnection: () => carrier, method: "CONNECT", path: address, headers });
  carrier.on("error", () => {});
  asking.on("error", () => {}).end();
  const [{ statusCode = 0 }, , head] = (await once(asking, "connect", { signal })) as [IncomingMessage, Socket, Buffer];
  if (statusCode >= 200 && statusCode < 300) {
    if (head.length > 0) carrier.unshift(head);
    return carrier;
  }
  // The proxy's own words are left out, since they could repeat what it was sent.
  const why =
    statusCode !== 407
      ? `answered ${statusCode}; it may not allow that host or port`
      : authorization
        ? "refused the user name and password in HTTPS_PROXY (407)"
        : "wants a user name and password (407); put them in HTTPS_PROXY";
  throw unavailable(`the proxy at ${joinAddress(host, proxy.port)} ${why}`);
}

function parse(text: string): WebProxy {
  try {
    const url = new URL(text.includes("://") ? text : `http://${text}`);
    const secure = url.protocol === "https:";
    // A "/" or "#" in a password would pass its beginning off as the host or the port.
    if ((secure || url.protocol === "http:") && url.pathname === "/" && !url.search && !url.hash) {
      const pair = `${decodeURIComponent(url.username)}:${decodeURIComponent(url.password)}`;
      return {
        host: url.hostname.replace(/^\[(.*)\]$/, "$1"),
        port: Number(url.port || (secure ? 443 : 80)),
        secure,
        authorization: pair === ":" ? undefined : `Basic ${Buffer.from(pair).toString("base64")}`,
      };
    }
  } catch {}
  // The text is not shown: it may hold a password.
  throw invalid(
    "HTTPS_PROXY",
    "must be like http://user:password@host:3128, with %-escapes for /, #, ? and % in the password",
  );
}

/** An entry is "*", a network, or a host with or without a port. A name covers those below it. */
function covers(entry: string, host: string, port: number): boolean {
  if (entry === "*") return true;
  const wanted = splitAddress(entry.replace(/^\*?\./, "")) ?? { host: entry, port: undefined };
  if (wanted.port !== undefined && wanted.port !== port) return false;
  if (isIP(host)) return Networks.of([wanted.host]).has(host);
  return host === wanted.host || host.endsWith(`.${wanted.host}`);
}
