import { createPrivateKey, type KeyObject, X509Certificate } from "node:crypto";
import { z } from "zod";
import { Authority } from "../base/crypto/authority.js";
import { deriveDid } from "../base/crypto/did.js";
import { generateSigningKey, privateKeyPem } from "../base/crypto/keys.js";
import { invalid } from "../base/errors.js";

/** The identity that all members of a pool share. */
export interface PoolKey {
  readonly id: string;
  readonly key: KeyObject;
  readonly caPem: string;
  readonly ownerKey: KeyObject;
}

const fileSchema = z.object({ id: z.string(), key: z.string(), ca_pem: z.string(), owner_key: z.string() });

/** A new pool's identity, as the text of its key file. It is secret. */
export async function createPoolKey(): Promise<string> {
  const key = generateSigningKey();
  const id = deriveDid(key);
  const { certPem } = await Authority.open(id, key, undefined);
  const file = { id, key: privateKeyPem(key), ca_pem: certPem, owner_key: privateKeyPem(generateSigningKey()) };
  return `${JSON.stringify(file, null, 2)}\n`;
}

/** No error repeats any of the text. */
export function readPoolKey(text: string): PoolKey {
  try {
    const { id, ca_pem: caPem, ...pems } = fileSchema.parse(JSON.parse(text));
    const key = createPrivateKey(pems.key);
    const ownerKey = createPrivateKey(pems.owner_key);
    if (deriveDid(key) === id && new X509Certificate(caPem).checkPrivateKey(key)) return { id, key, caPem, ownerKey };
  } catch {}
  throw invalid("--pool-key", "must be a file that `voltmesh pool init` wrote");
}
