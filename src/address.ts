import { isIPv6 } from "node:net";

/** "host:port", with brackets around an IPv6 address. */
export function joinAddress(host: string, port: number): string {
  return `${isIPv6(host) ? `[${host}]` : host}:${port}`;
}
