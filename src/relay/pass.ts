// The format of a pass to a closed relay, which MeshAPI.WithdrawPasses describes.
import type { KeyObject } from "node:crypto";
import { didOfFingerprint } from "../base/crypto/did.js";
import { fingerprintOf, publicKeyOf, signText, verifyText } from "../base/crypto/keys.js";

export interface PassTerms {
  /** By this it is withdrawn. */
  readonly id: string;
  /** The one node to which it opens tunnels. */
  readonly targetId: string;
  /** 0 for never. */
  readonly expiresMs: number;
}

export interface Pass extends PassTerms {
  readonly sponsorId: string;
  readonly fingerprint: string;
  isSignedBy(key: KeyObject): boolean;
}

/** A node's own key, which signs only statements that begin with "voltmesh ". */
export interface NodeSigner {
  readonly publicKey: KeyObject;
  readonly fingerprint: string;
  sign(statement: string): string;
}

export function signerOf(nodeKey: KeyObject): NodeSigner {
  return {
    publicKey: publicKeyOf(nodeKey),
    fingerprint: fingerprintOf(nodeKey),
    sign: (text) => signText(nodeKey, text),
  };
}

/** Begins the id of a pass that a node signs for browsers. */
export const pagePassPrefix = "page-";

const statement = (relayId: string, terms: string): string => `voltmesh pass at ${relayId}: ${terms}`;

export function signPass(signer: NodeSigner, relayId: string, { id, targetId, expiresMs }: PassTerms): string {
  const terms = [signer.fingerprint, targetId, Math.ceil(expiresMs / 1000), id].join(" ");
  return `${terms} ${signer.sign(statement(relayId, terms))}`;
}

/** Undefined if the text is no pass. */
export function parsePass(text: string, relayId: string): Pass | undefined {
  const [, terms = "", fingerprint = "", targetId = "", seconds, id = "", signature = ""] =
    /^((\S+) (\S+) (\d{1,12}) ([!-~]{1,128})) (\S+)$/.exec(text) ?? [];
  const sponsorId = didOfFingerprint(fingerprint);
  const isSignedBy = (key: KeyObject): boolean => verifyText(key, statement(relayId, terms), signature);
  return sponsorId
    ? { id, targetId, expiresMs: 1000 * Number(seconds), sponsorId, fingerprint, isSignedBy }
    : undefined;
}
