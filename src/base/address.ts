import { isIPv6 } from "node:net";

/** The first use of `isIPv6` takes several milliseconds, which a short command should not spend for nothing. */
const isV6 = (text: string): boolean => /:.*:/s.test(text) && isIPv6(text);

/** "host:port", with brackets around an IPv6 address. */
export function joinAddress(host: string, port: number): string {
  return `${isV6(host) ? `[${host}]` : host}:${port}`;
}

/** The parts of "host:port" or "host", or undefined if it is neither. */
export function splitAddress(address: string): { host: string; port: number | undefined } | undefined {
  if (isV6(address)) return { host: address, port: undefined };
  const [, bracketed, plain, port] = /^(?:\[([0-9a-f:.]+)\]|([\w.-]+))(?::(\d{1,5}))?$/i.exec(address) ?? [];
  const host = bracketed ?? plain;
  if (!host || Number(port ?? 1) > 65535) return undefined;
  return { host, port: port === undefined ? undefined : Number(port) };
}

/** Whether a "host:port" can be dialled only from its own machine. */
export function isLocalAddress(address: string): boolean {
  return /^(127\.|localhost:|\[::1\])/.test(address);
}
