import { once } from "node:events";
import { connect, isIP } from "node:net";
import { hostname, networkInterfaces } from "node:os";
import type { Duplex } from "node:stream";
import { joinAddress, splitAddress } from "../base/address.js";
import { messageOf, unavailable, VoltError } from "../base/errors.js";
import { Networks } from "../base/networks.js";
import { proxyFor, tunnelThrough } from "./web-proxy.js";

/** The steps of opening a connection, in order. */
export type DialStep = "name" | "TCP" | "proxy" | "TLS";

/** Called as each step begins, with the host or address that it is for. */
export type OnStep = (step: DialStep, subject: string) => void;

/** A socket to a node's gRPC port, before TLS. */
export interface DialledSocket {
  readonly socket: Duplex;
  /** The node prefers another of its relays. */
  readonly standby?: boolean;
}

/** Opens sockets to a node, at one address or through one relay. */
export interface Dialer {
  /** For messages: an address, or the relay that it leads through. */
  readonly name: string;
  /** The host that a certificate with no DID must name. Empty through a relay. */
  readonly host: string;
  /** How long opening a connection may take. */
  readonly timeoutMs: number;
  dial(signal: AbortSignal, onStep?: OnStep): Promise<DialledSocket>;
}

/** Node.js's own 250 ms would give up on each address of a name but the last, on a link with a long round trip. */
const addressAttemptMs = 3000;
const privateNetworks = [
  "127.0.0.0/8",
  "10.0.0.0/8",
  "172.16.0.0/12",
  "192.168.0.0/16",
  "169.254.0.0/16",
  "100.64.0.0/10",
];

/** Dials an address. A relay is dialled through `HTTPS_PROXY`, and so is any node outside the local network. */
export function dialerFor(address: string, role: "relay" | "node", timeoutMs: number): Dialer {
  const { host = "", port = 443 } = splitAddress(address) ?? {};
  async function dial(signal: AbortSignal, onStep: OnStep = () => {}): Promise<DialledSocket> {
    const proxy = role === "node" && isNear(host) ? undefined : proxyFor(host, port);
    const first = proxy ?? { host, port };
    const firstAddress = joinAddress(first.host, first.port);
    const socket = connect({ ...first, noDelay: true, autoSelectFamilyAttemptTimeout: addressAttemptMs });
    socket.on("error", () => {}).unref();
    if (isIP(first.host)) onStep("TCP", firstAddress);
    else onStep("name", first.host);
    socket.once("lookup", (error) => error || onStep("TCP", firstAddress));
    try {
      await once(socket, "connect", { signal });
      if (!proxy) return { socket };
      onStep("proxy", firstAddress);
      return { socket: await tunnelThrough(socket, proxy, joinAddress(host, port), signal) };
    } catch (error) {
      socket.destroy();
      signal.throwIfAborted();
      const through = proxy && !(error instanceof VoltError) ? ` through the proxy at ${firstAddress}` : "";
      const hint = proxy || (error as { syscall?: string }).syscall === "getaddrinfo" ? "" : "; is it running?";
      throw unavailable(`cannot reach ${address}${through}: ${causeOf(error)}${hint}`);
    }
  }
  return { name: address, host, timeoutMs, dial };
}

function isNear(host: string): boolean {
  if (!isIP(host)) return !host.includes(".") || /\.(local|localhost)$/i.test(host) || host === hostname();
  const own = Object.values(networkInterfaces()).flatMap((list) => list?.map(({ address }) => address) ?? []);
  return Networks.of([...privateNetworks, "::1", "fc00::/7", "fe80::/10", ...own]).has(host);
}

function causeOf(error: unknown): string {
  if (/wrong version number/.test(messageOf(error))) return "it does not speak TLS; write http:// in HTTPS_PROXY";
  return error instanceof AggregateError ? error.errors.map(messageOf).join(", ") : messageOf(error);
}
