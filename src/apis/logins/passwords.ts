import { randomBytes, scrypt, timingSafeEqual } from "node:crypto";
import { SerialQueue } from "../../base/async/serial-queue.js";
import { invalid } from "../../base/errors.js";
import { type Limits, overLimit } from "../../base/limits.js";

export interface PasswordHash {
  readonly cost: Record<"N" | "r" | "p", number>;
  readonly salt: string;
  readonly hash: string;
}

/** The one of OWASP's equal settings that takes 32 MiB, which a small device can spare. */
const cost = { N: 2 ** 15, r: 8, p: 3 };
const minChars = 8;
const maxChars = 1024;

/** Hashes one password at a time, since the store's reads and writes need the same few threads. */
export class Passwords {
  readonly #queue = new SerialQueue();
  #waiting = 0;

  constructor(private readonly limits: Limits) {}

  async hash(password: string): Promise<PasswordHash> {
    if ([...password].length < minChars || password.length > maxChars)
      throw invalid("password", `must have from ${minChars} to ${maxChars} characters`);
    const salt = randomBytes(16).toString("hex");
    return { cost, salt, hash: (await this.#stretch(password, { cost, salt })).toString("hex") };
  }

  /** Takes as long when there is no stored hash, so that timing reveals nothing. */
  async matches(password: string, stored: PasswordHash | undefined): Promise<boolean> {
    const stretched = await this.#stretch(password, stored ?? { cost, salt: "" });
    return stored !== undefined && timingSafeEqual(stretched, Buffer.from(stored.hash, "hex"));
  }

  #stretch(password: string, { cost, salt }: Omit<PasswordHash, "hash">): Promise<Buffer> {
    if (this.#waiting >= this.limits.maxWaitingPasswords)
      throw overLimit("too many passwords wait to be checked", this.limits, "maxWaitingPasswords", "try again");
    this.#waiting++;
    const work = (): Promise<Buffer> =>
      new Promise((resolve, reject) => {
        const options = { ...cost, maxmem: 2 ** 30 };
        scrypt(password.normalize("NFKC"), salt, 32, options, (error, key) => (error ? reject(error) : resolve(key)));
      });
    return this.#queue.run(work).finally(() => this.#waiting--);
  }
}
