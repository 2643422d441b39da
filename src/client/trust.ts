import { X509Certificate } from "node:crypto";
import { once } from "node:events";
import { isIP } from "node:net";
import type { Duplex } from "node:stream";
import {
  type ConnectionOptions,
  checkServerIdentity,
  connect,
  createSecureContext,
  type PeerCertificate,
  type SecureContext,
  type TLSSocket,
} from "node:tls";
import { LRUCache } from "lru-cache";
import { isDerivedDid, mayClaimDid } from "../base/crypto/did.js";
import { fingerprintOf } from "../base/crypto/keys.js";
import { invalid, messageOf, permissionDenied, unavailable, VoltError } from "../base/errors.js";
import { lruOptions } from "../base/lru-options.js";
import { certificateIn } from "./certificates.js";
import type { Dialer, OnStep } from "./dial.js";

/** By authority. Making one costs a third of a handshake, and a caller of many devices dials the same relay for each. */
const contexts = new LRUCache<string, SecureContext>({ max: 16, memoMethod: (ca) => createSecureContext({ ca }) });

/** The latest TLS ticket of each caller for each node. Resuming spares both ends the certificates. */
const tickets = new LRUCache<string, Buffer>(lruOptions(4096));

/** A node as one caller dials it. */
export interface RemoteServer {
  readonly id: string;
  readonly trustedPem: string;
  /** Callers share no tickets, by which the node could link them. */
  readonly callerId: string;
}

/** A derived id pins one key. TLS would trust every certificate in the PEM, so only the first is passed on. */
export function trustedPem(id: string, caPem: string, where: string): string {
  if (!isDerivedDid(id)) return caPem;
  const certificate = certificateIn(caPem);
  if (mayClaimDid(certificate.publicKey, id)) return certificate.toString();
  throw invalid(`the id given for ${where}`, "does not belong to the key in its ca_pem");
}

/** Runs TLS over a socket, and checks that the node with this id and authority is at its other end. */
export async function secure(
  socket: Duplex,
  dialer: Dialer,
  { id, trustedPem: ca, callerId }: RemoteServer,
  signal: AbortSignal,
): Promise<TLSSocket> {
  const checkServerIdentity = (_: string, shown: PeerCertificate): Error | undefined =>
    checkNode(id, dialer.host, shown);
  // A resumed connection is not checked again, so the key has all that the check depends on.
  const ticketKey = [callerId, id, dialer.host, ca].join(" ");
  const session = tickets.get(ticketKey);
  tickets.delete(ticketKey);
  const options = { secureContext: contexts.memo(ca), checkServerIdentity, ...(session && { session }) };
  const tls = await handshake(socket, dialer, options, signal, id);
  return tls.once("session", (ticket: Buffer) => tickets.set(ticketKey, ticket));
}

/** Fetches the CA with this fingerprint, on an unverified connection that carries no calls. Later ones verify it. */
export async function fetchAuthority(
  dialer: Dialer,
  fingerprint: string,
  signal: AbortSignal,
  onStep?: OnStep,
): Promise<X509Certificate> {
  const { socket } = await dialer.dial(signal, onStep);
  onStep?.("TLS", dialer.name);
  try {
    const tls = await handshake(socket, dialer, { rejectUnauthorized: false }, signal, "a node");
    const { issuerCertificate } = tls.getPeerCertificate(true);
    const authority = issuerCertificate && new X509Certificate(issuerCertificate.raw);
    if (authority?.publicKey.asymmetricKeyType === "ed25519" && fingerprintOf(authority.publicKey) === fingerprint)
      return authority;
    throw permissionDenied(`what answers at ${dialer.name} is not the node that the invitation names`);
  } finally {
    socket.destroy();
  }
}

async function handshake(
  socket: Duplex,
  { name, host }: Dialer,
  options: ConnectionOptions,
  signal: AbortSignal,
  expected: string,
): Promise<TLSSocket> {
  // TLS forbids an IP address as the server name.
  const tls = connect({ socket, ALPNProtocols: ["h2"], ...(host && !isIP(host) && { servername: host }), ...options });
  tls.on("error", () => {});
  try {
    await once(tls, "secureConnect", { signal });
    return tls;
  } catch (error) {
    socket.destroy();
    signal.throwIfAborted();
    if (error instanceof VoltError) throw error;
    const cause = (error as { reason?: string }).reason ?? messageOf(error);
    if (tls.authorizationError) throw unavailable(`what answers at ${name} is not ${expected}: ${cause}`);
    throw unavailable(`cannot reach ${name}: TLS failed: ${cause}`);
  }
}

/** A voltmesh node's certificate names its DID, so it is known at any address. Other Volts go by host name. */
function checkNode(id: string, host: string, shown: PeerCertificate): Error | undefined {
  if (shown.subjectaltname?.split(", ").includes(`URI:${id}`)) return undefined;
  const namesAnother = !host || (isDerivedDid(id) && shown.subjectaltname?.includes("URI:did:volt:"));
  return namesAnother ? new Error("its certificate names another node") : checkServerIdentity(host, shown);
}
