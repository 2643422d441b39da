import { createPrivateKey, type KeyObject, randomBytes, scrypt } from "node:crypto";
import { SerialQueue } from "../base/async/serial-queue.js";
import { deriveDid } from "../base/crypto/did.js";
import { pemEncrypter } from "../base/crypto/encrypted-pem.js";
import { generateSigningKey, privateKeyPem } from "../base/crypto/keys.js";
import { Code, failedPrecondition, permissionDenied, VoltError } from "../base/errors.js";
import { readIfPresent, replaceFile } from "../base/fs/disk.js";

/** OWASP's figures, which take 128 MiB. They are in the file, so that they can rise. */
const cost = { N: 2 ** 17, r: 8, p: 1 };
const header = /^scrypt N=(\d+) r=(\d+) p=(\d+) salt=([0-9a-f]+)\r?\n/;

/**
 * The node's key on disk, in PKCS#8. With a passphrase it is encrypted, under that passphrase stretched by scrypt:
 * the 2,048 rounds of PBKDF2 that Node.js itself applies would not slow a guesser.
 */
export class KeyFile {
  readonly #changes = new SerialQueue();
  #passphrase = "";
  #encrypter: Promise<(key: KeyObject) => string> | undefined;

  private constructor(
    /** Missing for a pool's key, which is not the member's to write. */
    private readonly path: string | undefined,
    readonly key: KeyObject,
    /** As it is on disk. */
    public text: string,
  ) {}

  static ofPool(key: KeyObject): KeyFile {
    return new KeyFile(undefined, key, "");
  }

  /** Makes a key if the node has none yet. A passphrase for a key that has none protects it from now on. */
  static async open(
    path: string,
    knownId: string | undefined,
    passphrase: string | (() => Promise<string>) | undefined,
  ): Promise<KeyFile> {
    const text = await readIfPresent(path);
    const lost = (how: string): VoltError => new VoltError(Code.DataLoss, `${path} ${how}; restore it from a backup`);
    if (text === undefined && knownId) throw lost("is missing");
    const locked = header.test(text ?? "");
    const given = typeof passphrase === "function" ? (locked ? await passphrase() : "") : (passphrase ?? "");
    if (locked && !given)
      throw failedPrecondition(`${path} has a passphrase; give it in VOLTMESH_PASSPHRASE or --passphrase-file`);
    const key = text === undefined ? generateSigningKey() : await read(text, given);
    if (!key && locked) throw permissionDenied(`that is not the passphrase of ${path}`);
    if (!key || (knownId && deriveDid(key) !== knownId)) throw lost("is not this node's key");
    const file = new KeyFile(path, key, text ?? "");
    file.#passphrase = given;
    if (text === undefined || (given && !locked)) await file.#write(given);
    return file;
  }

  get hasPassphrase(): boolean {
    return header.test(this.text);
  }

  /** For the owner's files, which are under the same passphrase. Empty if there is none. */
  get passphrase(): string {
    return this.#passphrase;
  }

  /** Another key, as it may be written beside this one. */
  async pemOf(key: KeyObject): Promise<string> {
    if (!this.#passphrase) return privateKeyPem(key);
    this.#encrypter ??= pemEncrypter(this.#passphrase);
    return (await this.#encrypter)(key);
  }

  /** An empty `next` removes the passphrase. */
  changePassphrase(present: string, next: string): Promise<void> {
    return this.#changes.run(async () => {
      if (this.hasPassphrase && !(await read(this.text, present)))
        throw permissionDenied("key_passphrase is not the key's present passphrase");
      await this.#write(next);
    });
  }

  async #write(passphrase: string): Promise<void> {
    if (!this.path) throw failedPrecondition("a pool's key takes no passphrase");
    let text = privateKeyPem(this.key);
    if (passphrase) {
      const line = `scrypt N=${cost.N} r=${cost.r} p=${cost.p} salt=${randomBytes(16).toString("hex")}\n`;
      text =
        line +
        this.key.export({
          type: "pkcs8",
          format: "pem",
          cipher: "aes-256-cbc",
          passphrase: await stretch(passphrase, line),
        });
    }
    await replaceFile(this.path, text, 0o600);
    this.text = text;
    this.#passphrase = passphrase;
    this.#encrypter = undefined;
  }
}

async function read(text: string, passphrase: string): Promise<KeyObject | undefined> {
  const stretched = header.test(text) ? await stretch(passphrase, text) : "";
  try {
    const key = createPrivateKey({ key: text.replace(header, ""), passphrase: stretched });
    return key.asymmetricKeyType === "ed25519" ? key : undefined;
  } catch {
    return undefined;
  }
}

function stretch(passphrase: string, text: string): Promise<string> {
  const [, N, r, p, salt = ""] = header.exec(text) ?? [];
  const options = { N: Number(N), r: Number(r), p: Number(p), maxmem: 2 ** 30 };
  return new Promise((resolve, reject) => {
    // One keyboard types "é" as one character, and another as two.
    scrypt(passphrase.normalize(), Buffer.from(salt, "hex"), 32, options, (error, key) =>
      error ? reject(error) : resolve(key.toString("hex")),
    );
  });
}
