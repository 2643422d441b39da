import { createPublicKey, randomUUID, sign, verify } from "node:crypto";
import { Action } from "../../../base/actions.js";
import { publicKeyOf, publicKeyPem } from "../../../base/crypto/keys.js";
import { signToken } from "../../../base/crypto/token.js";
import { invalid, notFound, quote } from "../../../base/errors.js";
import { checkName } from "../../../base/names.js";
import { VoltAPI } from "../../../gen/tdx/volt_api/volt/v1/volt_api_pb.js";
import { type Route, unary } from "../../../rpc/route.js";
import type { Core } from "../../core.js";
import type { SessionRecord } from "./sessions.js";

type Parts = Pick<
  Core,
  "store" | "tree" | "identities" | "sessions" | "policy" | "derivedKeys" | "audit" | "limits" | "now"
>;

const defaultTokenSeconds = 60;

/** What the node signs for callers, always with a derived key. */
export function signingRoutes({
  store,
  tree,
  identities,
  sessions,
  policy,
  derivedKeys,
  audit,
  limits,
  now,
}: Parts): Route[] {
  function signerOf(reference: string): string {
    if (reference === tree.rootId) return reference;
    const identity = identities.find(store, reference);
    if (!identity) throw notFound(`identity_did: there is no identity ${quote(reference)}`);
    return identity.id;
  }

  return [
    unary(VoltAPI.method.signVerify, { access: "session" }, async (request, { caller }) => {
      const signer = request.identityDid ? signerOf(request.identityDid) : caller.principal;
      const message = Buffer.from(request.message);
      const heldKey = derivedKeys.heldFor(signer);
      if (request.verify) {
        const { value } = request.digest;
        if (!value?.length) throw invalid("digest_raw or digest_encoded", "is required to verify");
        const signature = typeof value === "string" ? Buffer.from(value, "base64") : value;
        const keys = [publicKeyOf(heldKey), ...identities.keysOf(store, signer)];
        if (signer === caller.principal)
          keys.push(createPublicKey((sessions.get(store, caller.sessionId) as SessionRecord).publicKeyPem));
        if (keys.some((key) => verify(null, message, key, signature))) return {};
        throw invalid("digest", `is not a signature of the message by ${signer}`);
      }
      if (signer !== caller.principal) {
        policy.require(store, caller, Action.sign, signer, "identity_did");
        await audit.note("privileged", caller, `SignVerify as ${signer}`);
      }
      const signature = sign(null, message, heldKey);
      return {
        payload: request.encode
          ? ({ case: "digestEncoded", value: signature.toString("base64") } as const)
          : ({ case: "digest", value: signature } as const),
        publicKey: publicKeyPem(heldKey),
      };
    }),

    unary(VoltAPI.method.getIdentityToken, { access: "session" }, ({ ttl, audience }, { caller }) => {
      const maxSeconds = limits.maxTokenLifeMs / 1000;
      if (ttl < 0 || ttl > maxSeconds) throw invalid("ttl", `must be from 1 to ${maxSeconds} seconds (maxTokenLifeMs)`);
      const iat = Math.floor(now() / 1000);
      const claims = {
        iss: tree.rootId,
        sub: caller.principal,
        aud: audience ? checkName("audience", audience, limits) : undefined,
        iat,
        exp: iat + (ttl || defaultTokenSeconds),
        jti: randomUUID(),
      };
      return { token: signToken(derivedKeys.assertion, claims, now()) };
    }),
  ];
}
