import { X509Certificate } from "node:crypto";
import { splitAddress } from "../../base/address.js";
import { deriveDid, isVoltDid } from "../../base/crypto/did.js";
import { invalid, quote } from "../../base/errors.js";
import { type Limits, overLimit } from "../../base/limits.js";
import { checkName } from "../../base/names.js";
import { addressesOf, nodeKeyOf, type RelayAddress } from "../../client/config.js";
import { relayInvitedTo } from "../../client/invitation.js";
import type { AttributeRecord } from "../../core/resources/attributes.js";
import { AttributeDataType } from "../../gen/tdx/volt_api/volt/v1/volt_pb.js";
import { defaultSettings, type UplinkSettings } from "./settings.js";

const relayAttributePrefix = "volt:relay-";

const switches = {
  enabled: "enabled",
  discoverable: "discoverable",
  onward: "onward",
  "disable-volt-api": "disableVoltApi",
  "enable-http-proxy": "enableHttpProxy",
  "sync-did-registry": "syncDidRegistry",
  "sync-vc-registry": "syncVcRegistry",
} as const;
const others = ["address", "ca-pem", "target-id", "challenge", "invitation", "cost", "force"];

/** The attributes of an AddRelay request, by what follows the prefix. */
export class RelayAttributes {
  readonly #values = new Map<string, readonly string[]>();

  constructor(
    attributes: readonly AttributeRecord[],
    private readonly limits: Limits,
  ) {
    for (const { name, values } of attributes) {
      const key = name.slice(relayAttributePrefix.length);
      if (!name.startsWith(relayAttributePrefix) || !(Object.hasOwn(switches, key) || others.includes(key)))
        throw invalid(
          "resource.attribute",
          `has ${quote(name)}, which says nothing of a relay; AddRelay in volt_api.proto lists those that do`,
        );
      this.#values.set(key, values);
    }
  }

  get force(): boolean {
    return this.#flag("force") ?? false;
  }

  /** The relay that they name, and what they prove it by. Undefined if they name none. */
  identity(): (Pick<RelayAddress, "id"> & Partial<RelayAddress>) | undefined {
    const [invitation, caPem, id] = ["invitation", "ca-pem", "target-id"].map((key) => this.#text(key));
    if (invitation) return relayInvitedTo(invitation);
    if (id && !isVoltDid(id)) throw invalid(fieldOf("target-id"), "must be the relay's DID");
    if (!caPem) return id ? { id } : undefined;
    let derived: string;
    try {
      derived = deriveDid(new X509Certificate(caPem).publicKey);
    } catch {
      throw invalid(fieldOf("ca-pem"), "must be a certificate in PEM");
    }
    nodeKeyOf({ id: id || derived, ca_pem: caPem }, fieldOf("target-id"));
    return { id: id || derived, ca_pem: caPem };
  }

  /** The settings that a relay has, or the usual ones, with what the attributes change. */
  applyTo(before: UplinkSettings | undefined): UplinkSettings {
    const named = this.identity();
    const known = { ...before?.relay, ...named, addresses: named?.addresses ?? before?.relay.addresses };
    if (!known.id || !(known.ca_pem || known.fingerprint))
      throw invalid(`${fieldOf("ca-pem")} or ${fieldOf("invitation")}`, "is required for a new relay");
    if (before && known.id !== before.relay.id) throw invalid("resource.id", "stands for another relay");
    const [address = "", ...addresses] =
      this.#addresses() ?? (known.address ? addressesOf({ ...known, address: known.address }) : []);
    if (!address) throw invalid(fieldOf("address"), "is required for a new relay");
    const challenge = this.#text("challenge");
    if (challenge) checkName(fieldOf("challenge"), challenge, this.limits);
    const relay = {
      ...known,
      id: known.id,
      address,
      addresses,
      challenge_code: challenge ?? known.challenge_code,
      cost: this.#cost() ?? known.cost,
    };
    const settings = { ...(before ?? defaultSettings(relay)), relay };
    for (const [key, field] of Object.entries(switches)) settings[field] = this.#flag(key) ?? settings[field] ?? false;
    return settings;
  }

  #addresses(): readonly string[] | undefined {
    const addresses = this.#values.get("address");
    const bad = addresses?.find((address) => !splitAddress(address)?.port);
    if (bad !== undefined) throw invalid(fieldOf("address"), `must be "host:port", not ${quote(bad)}`);
    if ((addresses?.length ?? 0) > this.limits.maxUplinks)
      throw overLimit("the relay has too many addresses", this.limits, "maxUplinks");
    return addresses;
  }

  #cost(): number | undefined {
    const text = this.#text("cost");
    if (text !== undefined && !/^\d{1,9}$/.test(text))
      throw invalid(fieldOf("cost"), "must be a whole number from 0 to 999999999");
    return text === undefined ? undefined : Number(text);
  }

  #flag(key: string): boolean | undefined {
    const text = this.#text(key);
    if (text !== undefined && text !== "true" && text !== "false") throw invalid(fieldOf(key), "must be true or false");
    return text === undefined ? undefined : text === "true";
  }

  #text(key: string): string | undefined {
    const values = this.#values.get(key) ?? [];
    if (values.length > 1) throw invalid(fieldOf(key), "must have one value");
    return values[0];
  }
}

/** What a relay's resource shows. The codes are left out. */
export function attributesOf(settings: UplinkSettings): AttributeRecord[] {
  const { STRING, INTEGER, BOOLEAN } = AttributeDataType;
  const { relay } = settings;
  const rows: [string, AttributeDataType, unknown[]][] = [
    ["address", STRING, addressesOf(relay)],
    ["target-id", STRING, [relay.id]],
    ["ca-pem", STRING, relay.ca_pem ? [relay.ca_pem] : []],
    ["cost", INTEGER, [relay.cost ?? 0]],
    ...Object.entries(switches).map(([key, field]): [string, AttributeDataType, unknown[]] => [
      key,
      BOOLEAN,
      [settings[field] ?? false],
    ]),
  ];
  return rows.map(([key, type, values]) => ({ name: relayAttributePrefix + key, type, values: values.map(String) }));
}

function fieldOf(key: string): string {
  return `the attribute ${relayAttributePrefix}${key}`;
}
