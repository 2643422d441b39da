import { X509Certificate } from "node:crypto";
import { once } from "node:events";
import { isIP } from "node:net";
import { connect } from "node:tls";
import { z } from "zod";
import { splitAddress } from "../address.js";
import { deriveDid } from "../crypto/did.js";
import { fingerprintOf } from "../crypto/keys.js";
import { Code, invalid, messageOf, VoltError } from "../errors.js";
import { defaultLimits } from "../limits.js";
import type { RelayContact, VoltContact } from "./config.js";

const prefix = "volt-invite:";

const address = z.string().refine((text) => splitAddress(text)?.port !== undefined);
/** Short names, since people paste this. */
const invitationSchema = z.object({
  /** The address to dial: the node's, or its relay's. */
  a: address,
  /** The fingerprint of the authority there. */
  f: z.string(),
  /** The one-time code. */
  c: z.string(),
  /** Behind a relay: the node's authority, in base64 DER, since it cannot be fetched. */
  n: z.string().optional(),
  /** A closed relay's challenge code. */
  r: z.string().optional(),
});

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
export function formatInvitation({ volt, code }: Invitation): string {
  const dialled = volt.relay ?? volt;
  const behind = volt.relay && {
    n: new X509Certificate(volt.ca_pem).raw.toString("base64"),
    r: volt.relay.challenge_code,
  };
  const content = {
    a: dialled.address,
    f: fingerprintOf(new X509Certificate(dialled.ca_pem).publicKey),
    c: code,
    ...behind,
  };
  return prefix + Buffer.from(JSON.stringify(content)).toString("base64url");
}

/** Reads an invitation, and fetches the authority that its fingerprint names. The code is not sent yet. */
export async function openInvitation(text: string): Promise<Invitation> {
  let content: z.infer<typeof invitationSchema>;
  let behind: X509Certificate | undefined;
  try {
    // Mail programs break long lines.
    content = invitationSchema.parse(
      JSON.parse(Buffer.from(text.replace(/\s/g, "").slice(prefix.length), "base64url").toString()),
    );
    behind = content.n ? new X509Certificate(Buffer.from(content.n, "base64")) : undefined;
  } catch {
    throw invalid("the invitation", "is cut short or damaged; copy all of it");
  }
  const dialled = contactOf(await fetchAuthority(content.a, content.f), content.a);
  const relay: RelayContact = { ...dialled, challenge_code: content.r };
  return { volt: behind ? { ...contactOf(behind, ""), relay } : dialled, code: content.c };
}

function contactOf(authority: X509Certificate, at: string): Record<"id" | "address" | "ca_pem", string> {
  return { id: deriveDid(authority.publicKey), address: at, ca_pem: authority.toString() };
}

/** This connection trusts nothing and carries nothing. The calls that follow check the node against what it finds. */
async function fetchAuthority(at: string, fingerprint: string): Promise<X509Certificate> {
  const { host = "", port } = splitAddress(at) ?? {};
  const socket = connect({
    host,
    port,
    rejectUnauthorized: false,
    ALPNProtocols: ["h2"],
    ...(!isIP(host) && { servername: host }),
  });
  try {
    await once(socket, "secureConnect", { signal: AbortSignal.timeout(defaultLimits.connectTimeoutMs) }).catch(
      (error: unknown) => {
        throw new VoltError(
          Code.Unavailable,
          `cannot reach ${at}: ${(error as Error).name === "AbortError" ? "no answer" : messageOf(error)}; is it running?`,
        );
      },
    );
    const { issuerCertificate } = socket.getPeerCertificate(true);
    const authority = issuerCertificate && new X509Certificate(issuerCertificate.raw);
    if (authority?.publicKey.asymmetricKeyType === "ed25519" && fingerprintOf(authority.publicKey) === fingerprint)
      return authority;
    throw new VoltError(Code.PermissionDenied, `what answers at ${at} is not the node that the invitation names`);
  } finally {
    socket.on("error", () => {}).destroy();
  }
}
