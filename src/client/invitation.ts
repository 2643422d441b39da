import { X509Certificate } from "node:crypto";
import { z } from "zod";
import { splitAddress } from "../base/address.js";
import { deriveDid, didOfFingerprint } from "../base/crypto/did.js";
import { fingerprintOf } from "../base/crypto/keys.js";
import { invalid } from "../base/errors.js";
import { defaultLimits } from "../base/limits.js";
import {
  addressesOf,
  type RelayAddress,
  type RelayContact,
  relayAddressOf,
  throughRelays,
  type VoltContact,
} from "./config.js";
import { dialerFor } from "./dial.js";
import { race } from "./race.js";
import { fetchAuthority } from "./trust.js";

const prefix = "volt-invite:";
/** A fleet key has the same content as an invitation. */
const keyPrefix = "volt-fleet:";

const address = z.string().refine((text) => splitAddress(text)?.port !== undefined);
/** Short names, since people paste this. */
const dialledSchema = z.object({
  /** The address to dial: the node's, or its relay's. */
  a: address,
  /** The fingerprint of the authority there. */
  f: z.string().refine((text) => didOfFingerprint(text) !== undefined),
  /** More addresses of the same node or relay. */
  m: z.array(address).optional(),
  /** A closed relay's challenge code. */
  r: z.string().optional(),
  /** The code of an invitation to a closed relay. */
  x: z.string().optional(),
  /** A fleet's pass to a closed relay. */
  p: z.string().optional(),
});
const invitationSchema = dialledSchema.extend({
  /** In a fleet key, which is pasted once for many devices: that authority itself, which saves each a connection. */
  k: z.string().optional(),
  /** The one-time code. */
  c: z.string(),
  /** Behind a relay: the node's authority, in base64 DER, since it cannot be fetched. */
  n: z.string().optional(),
  /** Behind a relay: the node's own address, to try first. */
  d: address.optional(),
  /** The node's other relays, each with its authority, since it may be down when the guest joins. */
  o: z.array(dialledSchema.omit({ f: true }).extend({ n: z.string() })).optional(),
});

type Dialled = z.infer<typeof dialledSchema>;

/** What an invitation's string holds. */
export interface Invitation {
  readonly volt: VoltContact;
  /** For `exchangeToken` in `join`. */
  readonly code: string;
}

export function isInvitation(text: string): boolean {
  return text.trimStart().startsWith(prefix);
}

/** One word, with nothing in it that a shell or a chat program would change. */
export function formatInvitation(invitation: Invitation): string {
  return prefix + encode(invitation, false);
}

export function formatFleetKey(key: Invitation): string {
  return keyPrefix + encode(key, true);
}

function encode({ volt, code }: Invitation, withAuthority: boolean): string {
  const { relay, other_relays: others = [] } = volt;
  const derOf = (pem: string): string => new X509Certificate(pem).raw.toString("base64");
  const shortOf = (each: RelayContact): Omit<Dialled, "f"> => ({
    a: each.address,
    m: each.addresses,
    r: each.challenge_code,
    x: each.exchange_token,
    p: each.pass,
  });
  const content = {
    ...(relay
      ? { ...shortOf(relay), n: derOf(volt.ca_pem), d: (volt.direct_first && volt.address) || undefined }
      : { a: volt.address, m: volt.addresses?.length ? volt.addresses : undefined }),
    f: fingerprintOf(new X509Certificate((relay ?? volt).ca_pem).publicKey),
    k: withAuthority ? derOf((relay ?? volt).ca_pem) : undefined,
    c: code,
    o: relay && others.length > 0 ? others.map((each) => ({ ...shortOf(each), n: derOf(each.ca_pem) })) : undefined,
  };
  return Buffer.from(JSON.stringify(content)).toString("base64url");
}

/** Reads an invitation, and fetches the authority that its fingerprint names. The code is not sent yet. */
export async function openInvitation(text: string): Promise<Invitation> {
  const { content, dialled, behind, others } = parse(text);
  if (!behind) {
    const where = { address: content.a, ...(content.m && { addresses: content.m }) };
    const authority = dialled ?? (await authorityAt(addressesOf(where), content.f, "node"));
    return { volt: { ...identityOf(authority), ...where }, code: content.c };
  }
  const first = await contactOf({ ...relayAddressIn(content), ca_pem: dialled?.toString() }).catch((error: unknown) =>
    others.length > 0 ? undefined : Promise.reject(error),
  );
  const volt = throughRelays({ ...identityOf(behind), address: "" }, first ? [first, ...others] : others);
  return { volt: content.d ? { ...volt, address: content.d, direct_first: true } : volt, code: content.c };
}

export function isFleetKey(text: string): boolean {
  return text.trimStart().startsWith(keyPrefix);
}

/** The controller that a fleet key names, and a way to fetch its contact. Nothing is dialled until then. */
export function readFleetKey(text: string): { controllerId: string; open(): Promise<Invitation> } {
  // No error shows the text, which is a secret.
  if (isInvitation(text))
    throw invalid("the fleet key", "is an invitation for a person; `voltmesh fleet key` makes a key");
  if (!isFleetKey(text)) throw invalid("the fleet key", `must begin with "${keyPrefix}"; copy all of it`);
  const invitation = prefix + text.replace(/\s/g, "").slice(keyPrefix.length);
  const { content, behind } = parse(invitation, "the fleet key");
  const controllerId = behind ? identityOf(behind).id : (didOfFingerprint(content.f) as string);
  return { controllerId, open: () => openInvitation(invitation) };
}

export function codeOf(text: string): string {
  return parse(text).content.c;
}

/** The relay that made an invitation, with the code that enrols on it. Nothing is dialled. */
export function relayInvitedTo(text: string): RelayAddress {
  const { content, behind } = parse(text);
  if (behind) throw invalid("a relay's invitation", "must name the relay itself; make it there, without --via");
  return { ...relayAddressIn(content), exchange_token: content.c };
}

/** Takes a relay's contact or an invitation to it. */
export function relayAddressFrom(relay: RelayContact | string): RelayAddress {
  return typeof relay === "string" ? relayInvitedTo(relay) : relayAddressOf(relay);
}

/** A relay's full contact. Its CA certificate is fetched if only the fingerprint is known. */
export async function contactOf({ fingerprint = "", ...relay }: RelayAddress): Promise<RelayContact> {
  return { ...relay, ca_pem: relay.ca_pem ?? String(await authorityAt(addressesOf(relay), fingerprint, "relay")) };
}

function parse(
  text: string,
  what = "the invitation",
): {
  content: z.infer<typeof invitationSchema>;
  dialled: X509Certificate | undefined;
  behind: X509Certificate | undefined;
  others: RelayContact[];
} {
  const certificateOf = (der: string): X509Certificate => new X509Certificate(Buffer.from(der, "base64"));
  try {
    // Mail programs break long lines.
    const json = Buffer.from(text.replace(/\s/g, "").slice(prefix.length), "base64url").toString();
    const content = invitationSchema.parse(JSON.parse(json));
    const others = (content.o ?? []).map((each) => ({ ...longOf(each), ...identityOf(certificateOf(each.n)) }));
    const dialled = content.k ? certificateOf(content.k) : undefined;
    if (dialled && fingerprintOf(dialled.publicKey) !== content.f) throw new Error("the authority is another");
    return { content, dialled, behind: content.n ? certificateOf(content.n) : undefined, others };
  } catch {
    throw invalid(what, "is cut short or damaged; copy all of it");
  }
}

function longOf({ a, m, r, x, p }: Omit<Dialled, "f">): Omit<RelayAddress, "id"> {
  return { address: a, addresses: m, challenge_code: r, exchange_token: x, pass: p };
}

function relayAddressIn(dialled: Dialled): RelayAddress {
  return { ...longOf(dialled), id: didOfFingerprint(dialled.f) as string, fingerprint: dialled.f };
}

function identityOf(authority: X509Certificate): Record<"id" | "ca_pem", string> {
  return { id: deriveDid(authority.publicKey), ca_pem: authority.toString() };
}

async function authorityAt(addresses: string[], fingerprint: string, role: "relay" | "node"): Promise<X509Certificate> {
  const { authority } = await race({
    dialers: addresses.map((each) => dialerFor(each, role, defaultLimits.connectTimeoutMs)),
    attempt: async (dialer, signal) => ({
      authority: await fetchAuthority(dialer, fingerprint, signal),
      standby: false,
    }),
    discard: () => {},
    standbyWaitMs: 0,
  });
  return authority;
}
