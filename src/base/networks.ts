import { BlockList, isIP, isIPv6, SocketAddress } from "node:net";
import { invalid, quote } from "./errors.js";

/** A set of IP networks. */
export class Networks {
  readonly #list = new BlockList();

  /** Takes "10.0.0.0/8", "2001:db8::/32" or one address. False if the text is none of these. */
  add(text: string): boolean {
    const [, address = "", bits] = /^([0-9a-f:.]+)(?:\/(\d{1,3}))?$/i.exec(text) ?? [];
    const allBits = isIP(address) === 6 ? 128 : 32;
    if (!isIP(address) || Number(bits ?? 0) > allBits) return false;
    this.#list.addSubnet(address, Number(bits ?? allBits), familyOf(address));
    return true;
  }

  has(address: string): boolean {
    return isIP(address) !== 0 && this.#list.check(address, familyOf(address));
  }

  static of(texts: readonly string[]): Networks {
    const networks = new Networks();
    for (const text of texts) networks.add(text);
    return networks;
  }
}

function familyOf(address: string): "ipv4" | "ipv6" {
  return isIP(address) === 6 ? "ipv6" : "ipv4";
}

export function isLoopback(address: string): boolean {
  return address === "::1" || /^127\.\d+\.\d+\.\d+$/.test(address);
}

/** The key by which unauthenticated callers are limited: the address, or for IPv6 its /64, which one customer has whole. */
export function networkOf(address: string): string {
  if (!isIPv6(address)) return address || "relayed";
  const [head = "", tail = ""] = new SocketAddress({
    address: address.replace(/%.*/, ""),
    family: "ipv6",
  }).address.split("::");
  const [front, back] = [head, tail].map((part) => part.split(":").filter(Boolean)) as [string[], string[]];
  return [...front, ...Array<string>(8 - front.length - back.length).fill("0"), ...back].slice(0, 4).join(":");
}

export function checkNetworks(field: string, texts: readonly string[]): string[] {
  const bad = texts.find((text) => !new Networks().add(text));
  if (bad !== undefined) throw invalid(field, `must be like 10.0.0.0/8, or an address, not ${quote(bad)}`);
  return [...texts];
}

/** Without the prefix that a dual-stack socket gives an IPv4 address. */
export function plainAddress(address: string): string {
  return address.replace(/^::ffff:(?=\d+\.)/, "");
}
