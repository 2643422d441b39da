// An encrypted value is 8 fixed bytes, a salt of 4 that selects its key, and then the value as `seal` gives it. The
// record's key is the associated data, so values cannot be swapped.

import { randomBytes } from "node:crypto";
import { LRUCache } from "lru-cache";
import { KeyedCounter } from "../../base/async/keyed-counter.js";
import type { DerivedKeys } from "../../base/crypto/derived-keys.js";
import { seal, unseal } from "../../base/crypto/sealed.js";
import { Code, failedPrecondition, VoltError } from "../../base/errors.js";

const magic = Buffer.from("ff00766d656e6301", "hex");
const saltBytes = 4;
const headBytes = magic.length + saltBytes;
/** Far below the 2^32 random nonces that one AES-GCM key may take. */
const maxValuesPerKey = 2 ** 26;
/** These are read before the node's key is. */
const alwaysPlain = /^!(meta|node|pool)!/;

export function isEncrypted(bytes: Buffer): boolean {
  return bytes[0] === magic[0] && magic.equals(bytes.subarray(0, magic.length));
}

/** Encrypts the store's values, all or some. Keys stay plain, since LevelDB must sort them. */
export class ValueCipher {
  coversAll = false;
  /** A record is encrypted, in any table, if the first part of its key is one of these. */
  readonly scopes = new KeyedCounter();
  readonly #keysBySalt = new LRUCache<number, Buffer>({ max: 1024 });
  #keys: DerivedKeys | undefined;
  #head = Buffer.of();
  #valuesLeft = 0;

  /** Until this is called, only plain values can be read. Migrations run before it. */
  unlock(keys: DerivedKeys): void {
    this.#keys = keys;
  }

  /** Whether a plain value must be encrypted. That of an index entry, "0", tells nothing. */
  covers(diskKey: string, plain: Buffer): boolean {
    if (!this.coversAll && this.scopes.size === 0) return false;
    if ((plain.length === 1 && plain[0] === 0x30) || alwaysPlain.test(diskKey)) return false;
    if (this.coversAll) return true;
    const end = diskKey.indexOf("\0");
    return this.scopes.of(diskKey.slice(diskKey.indexOf("!", 1) + 1, end < 0 ? undefined : end)) > 0;
  }

  /** A value that begins as an encrypted one does is always encrypted, so that it is not mistaken for one. */
  toDisk(diskKey: string, plain: Buffer, isSecret = false): Buffer {
    if (!isSecret && !this.covers(diskKey, plain) && !isEncrypted(plain)) return plain;
    if (this.#valuesLeft-- === 0) {
      this.#head = Buffer.concat([magic, randomBytes(saltBytes)]);
      this.#valuesLeft = maxValuesPerKey;
    }
    return seal(this.#keyFor(this.#head), plain, diskKey, this.#head);
  }

  fromDisk(diskKey: string, bytes: Buffer): Buffer {
    if (!isEncrypted(bytes)) return bytes;
    const plain = bytes.length > headBytes && unseal(this.#keyFor(bytes), bytes.subarray(headBytes), diskKey);
    if (plain) return plain;
    throw new VoltError(Code.DataLoss, "an encrypted record of the store is damaged; `voltmesh check` names it");
  }

  #keyFor(head: Buffer): Buffer {
    if (!this.#keys) throw failedPrecondition("an encrypted record was needed before the node's key was read");
    const salt = head.readUInt32BE(magic.length);
    let key = this.#keysBySalt.get(salt);
    if (!key) {
      key = this.#keys.secret(`store values ${salt}`);
      this.#keysBySalt.set(salt, key);
    }
    return key;
  }
}
