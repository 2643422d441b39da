import { createPrivateKey, type KeyObject } from "node:crypto";
import { z } from "zod";
import { splitAddress } from "../base/address.js";
import { deriveDid, isDerivedDid, mayClaimDid } from "../base/crypto/did.js";
import { parsePublicKey, privateKeyPem } from "../base/crypto/keys.js";
import { invalid, permissionDenied } from "../base/errors.js";
import { certificateIn } from "./certificates.js";
import { parseWith, readJsonFile } from "./json-file.js";

const address = z.string().refine((text) => splitAddress(text) !== undefined, 'must be "host:port"');
const certificate = z.string().refine(isCertificate, "must be a certificate in PEM");

const relaySchema = z.looseObject({
  address,
  ca_pem: certificate,
  id: z.string().optional(),
  /** A closed relay's code, needed until the relay has approved the key. */
  challenge_code: z.string().optional(),
  /** The code of an invitation to a closed relay, likewise. */
  exchange_token: z.string().optional(),
  /** From a fleet's controller. It admits the caller to a closed relay with no session there. */
  pass: z.string().optional(),
  /** More addresses of the same relay. */
  addresses: z.array(address).optional(),
  /** For a node with several relays: the cheapest live one is used. Default: 0. */
  cost: z
    .number()
    .int()
    .min(0)
    .max(2 ** 32 - 1)
    .optional(),
});

const voltSchema = z
  .looseObject({
    id: z.string().min(1, "must not be empty"),
    display_name: z.string().optional(),
    address: z.union([z.literal(""), address], { error: 'must be "host:port"' }).optional(),
    /** More addresses of the same node, such as a pool's other members. Official clients use only `address`. */
    addresses: z.array(address).optional(),
    http_address: z.string().optional(),
    ca_pem: certificate,
    public_key: z.string().optional(),
    fingerprint: z.string().optional(),
    relay: relaySchema.optional(),
    /** More relays that reach the node. Official clients use only `relay`. */
    other_relays: z.array(relaySchema).optional(),
    /** With relays, try `address` before them. */
    direct_first: z.boolean().optional(),
  })
  .refine((volt) => volt.address || volt.relay, { path: ["address"], message: "is missing, and so is relay" });

const configSchema = z.looseObject({
  client_name: z.string().optional(),
  /** The passphrase of an encrypted key. */
  p: z.string().optional(),
  credential: z
    .looseObject({
      key: z.string().optional(),
      cert: z.string().optional(),
      ca: z.string().optional(),
      session_id: z.string().optional(),
      identity_did: z.string().optional(),
      challenge_code: z.string().optional(),
      /** A session token, which is sent in place of one that the key has signed. */
      token: z
        .string()
        .regex(/^[!-~]+$/, "must be one word")
        .optional(),
      /** Verifiable credentials, which are presented on joining. */
      vc: z.array(z.looseObject({})).optional(),
    })
    .optional(),
  /** Present if the session has a lease, which the client then refreshes. With a proof in it, the client also logs in again. */
  login: z
    .looseObject({
      role: z.string(),
      secret_id: z.string(),
      secret_id_file: z.string(),
      /** A Kubernetes service account's token. */
      token_file: z.string(),
      username: z.string(),
      password: z.string(),
    })
    .partial()
    .optional(),
  /** The folder from which paths are written. Default: the caller's own home. */
  home_id: z.string().optional(),
  volt: voltSchema,
});

/** How to reach and authenticate a node: its `volt.json`. With `relay`, calls go through that relay. */
export type VoltContact = z.output<typeof voltSchema>;
/** How to reach and authenticate a relay. */
export type RelayContact = z.output<typeof relaySchema>;
/** A relay's contact. From an invitation it has only the CA's fingerprint, and the CA is fetched on dialling. */
export type RelayAddress = Pick<
  RelayContact,
  "address" | "addresses" | "challenge_code" | "exchange_token" | "pass" | "cost"
> & {
  readonly id: string;
  readonly ca_pem?: string | undefined;
  readonly fingerprint?: string | undefined;
};
/** A client's key and session, and its node. The official clients use the same form. */
export type ClientConfig = z.output<typeof configSchema>;

export function parseConfig(value: unknown, source = "the configuration"): ClientConfig {
  return parseWith(configSchema, value, source);
}

export async function readConfig(path: string): Promise<ClientConfig> {
  const content = await readJsonFile(path);
  if (voltSchema.safeParse(content).success)
    throw invalid(path, "is a node's contact, not a client configuration; join with it first");
  return parseConfig(content, path);
}

/** Reads a node's `volt.json`, or a client configuration for that node, and any challenge code in it. */
export async function readContact(path: string): Promise<{ volt: VoltContact; code: string | undefined }> {
  const code = z.string().optional();
  const codes = z.looseObject({ challenge_code: code, challenge: code });
  const file = parseWith(
    codes.extend({ credential: codes.optional(), volt: codes.optional() }),
    await readJsonFile(path),
    path,
  );
  const { challenge_code, challenge, credential: _, ...volt } = file.volt ?? file;
  return {
    volt: parseWith(voltSchema, volt, path),
    code:
      challenge_code ||
      challenge ||
      file.challenge_code ||
      file.challenge ||
      file.credential?.challenge_code ||
      undefined,
  };
}

/** Reads a file that names a relay. */
export async function readRelayContact(path: string): Promise<RelayContact> {
  const { volt, code } = await readContact(path);
  const { id, display_name, address, addresses, cost, http_address, ca_pem } = volt;
  if (!address) throw invalid(path, "has no address to dial; give the relay's own volt.json");
  const fields = { id, display_name, address, addresses, cost, http_address, ca_pem, challenge_code: code };
  const relay = parseWith(relaySchema, fields, path);
  nodeKeyOf({ id, ca_pem }, `${path}: id`);
  return relay;
}

/** The node's signing key, which its id must match if the id was derived from a key. */
export function nodeKeyOf({ id, ca_pem, public_key }: VoltContact, field = "volt.id"): KeyObject {
  const caKey = certificateIn(ca_pem).publicKey;
  const key = public_key ? parsePublicKey(public_key, "volt.public_key") : caKey;
  if (isDerivedDid(id) && !(mayClaimDid(key, id) && mayClaimDid(caKey, id)))
    throw invalid(field, "does not belong to the key in ca_pem and public_key; get the node's volt.json again");
  return key;
}

/** The official clients' `relay` block has no id, but a voltmesh relay's follows from its key. */
export function relayAddressOf(relay: RelayContact): RelayAddress {
  return { ...relay, id: relay.id ?? deriveDid(certificateIn(relay.ca_pem).publicKey) };
}

/** The relays that every call to the node goes through; none, if it is called directly. */
export function relaysOf(volt: VoltContact): RelayAddress[] {
  return relayContactsOf(volt).map(relayAddressOf);
}

/** The node's contact, changed to go through just these relays. */
export function throughRelays(volt: VoltContact, [relay, ...others]: readonly RelayContact[]): VoltContact {
  return { ...volt, relay, other_relays: others.length > 0 ? others : undefined, direct_first: undefined };
}

export function relayContactsOf({ relay, other_relays = [] }: VoltContact): RelayContact[] {
  return relay ? [relay, ...other_relays] : [];
}

export function addressesOf({ address, addresses = [] }: Pick<RelayContact, "address" | "addresses">): string[] {
  return [...new Set([address, ...addresses])];
}

export function privateKeyOf({ credential, p }: ClientConfig): KeyObject {
  if (!credential?.key) throw invalid("credential.key", "is missing; join the node first");
  try {
    const key = createPrivateKey({ key: credential.key, passphrase: p ?? "" });
    if (key.asymmetricKeyType === "ed25519") return key;
  } catch {}
  const encrypted = credential.key.includes("ENCRYPTED");
  throw invalid(
    "credential.key",
    encrypted ? 'is encrypted, and "p" is not its passphrase' : "must be an Ed25519 private key in PEM",
  );
}

export function isLocked({ credential, p }: ClientConfig): boolean {
  return !p && (credential?.key?.includes("ENCRYPTED") ?? false);
}

/** The configuration with its key decrypted, if it was not. Never save that. */
export function unlocked(config: ClientConfig, passphrase: string | undefined, source: string): ClientConfig {
  if (!isLocked(config)) return config;
  if (!passphrase) throw invalid(source, "has an encrypted key; give its passphrase in VOLTMESH_PASSPHRASE");
  try {
    const key = privateKeyPem(privateKeyOf({ ...config, p: passphrase.normalize() }));
    return { ...config, credential: { ...config.credential, key } };
  } catch {
    throw permissionDenied(`that is not the passphrase of ${source}`);
  }
}

function isCertificate(pem: string): boolean {
  try {
    return certificateIn(pem).raw.length > 0;
  } catch {
    return false;
  }
}
