import { hkdfSync, randomBytes } from "node:crypto";
import { seal, unseal } from "../../base/crypto/sealed.js";
import { Code, VoltError } from "../../base/errors.js";

const saltBytes = 16;

/** Encrypts what members give to NATS, so that whoever runs or shares that can neither read it nor impersonate a member. */
export class PoolCipher {
  constructor(private readonly secret: Uint8Array) {}

  keyFor(salt: Uint8Array | string): Buffer {
    return Buffer.from(hkdfSync("sha256", this.secret, salt, "voltmesh pool", 32));
  }

  /** Each under a key of its own, since a pool sends more messages than one key should seal. */
  seal(content: Uint8Array | string, context: string): Buffer {
    const salt = randomBytes(saltBytes);
    return Buffer.concat([salt, seal(this.keyFor(salt), content, context)]);
  }

  open(sealed: Uint8Array, context: string, name = "a message from NATS"): Buffer {
    const content = unseal(this.keyFor(sealed.subarray(0, saltBytes)), sealed.subarray(saltBytes), context);
    if (content) return content;
    throw new VoltError(Code.DataLoss, `${name} was not written by a member of this pool`);
  }

  sealJson(value: unknown, context: string): Buffer {
    return this.seal(JSON.stringify(value), context);
  }

  openJson<T>(sealed: Uint8Array, context: string): T {
    return JSON.parse(String(this.open(sealed, context))) as T;
  }
}
