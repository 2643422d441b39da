import { BlockList, isIP } from "node:net";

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
