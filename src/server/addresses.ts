import { isIPv6, SocketAddress } from "node:net";
import { hostname, networkInterfaces } from "node:os";
import { splitAddress } from "../base/address.js";
import { isHostName } from "../base/crypto/authority.js";
import { invalid, quote } from "../base/errors.js";

/** The names that a node goes by. */
export interface Hosts {
  readonly listen: string;
  /** What a client on this machine or its network dials. */
  readonly local: string;
  /** What everyone is told to dial. */
  readonly advertised: { readonly host: string; readonly port: number | undefined };
  /** What the server certificate covers. */
  readonly all: readonly string[];
  /** Whether a host is among them, however it is spelt. */
  covers(host: string): boolean;
}

export function hostsFor(host: string, advertise: string | undefined): Hosts {
  const listen = host.replace(/^\[(.*)\]$/, "$1");
  if (!isHostName(listen)) throw invalid("--host", `must be an IP address or a host name, not ${quote(host)}`);
  const everywhere = listen === "0.0.0.0" || listen === "::";
  const interfaces = everywhere ? Object.values(networkInterfaces()).flatMap((list) => list ?? []) : [];
  const outward = interfaces.find(({ internal, family }) => !internal && family === "IPv4")?.address;
  const local = everywhere ? (outward ?? "127.0.0.1") : listen;

  const advertised = advertise === undefined ? { host: local, port: undefined } : splitAddress(advertise);
  if (!advertised || !isHostName(advertised.host)) throw invalid("--advertise", 'must be "host" or "host:port"');
  const names = ["localhost", "127.0.0.1", "::1", local, advertised.host, ...interfaces.map(({ address }) => address)];
  const all = [...new Set(everywhere ? [...names, hostname()] : names)].filter(isHostName);
  return { listen, local, advertised, all, covers: (name) => all.map(spelling).includes(spelling(name)) };
}

function spelling(host: string): string {
  return isIPv6(host) ? new SocketAddress({ address: host, family: "ipv6" }).address : host.toLowerCase();
}
