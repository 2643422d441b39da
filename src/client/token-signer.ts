import type { KeyObject } from "node:crypto";
import { signToken } from "../base/crypto/token.js";

/** Short enough that a reused token is still good on a node whose clock is half a minute ahead. */
const reuseMs = 20_000;

/** Signs one key's tokens for one node. */
export class TokenSigner {
  #bearer = { text: "", signedMs: Number.NEGATIVE_INFINITY };

  constructor(
    private readonly key: KeyObject,
    private readonly audience: string,
    /** Missing until Authenticate has given one. */
    private readonly sessionId: string | undefined,
    private readonly now: () => number,
    private readonly pass?: string,
  ) {}

  bearer(): string {
    const nowMs = this.now();
    if (Math.abs(nowMs - this.#bearer.signedMs) > reuseMs)
      this.#bearer = { text: this.#sign(undefined), signedMs: nowMs };
    return this.#bearer.text;
  }

  forTunnel(tunnelKey: string): string {
    return this.#sign(tunnelKey);
  }

  #sign(k: string | undefined): string {
    return signToken(this.key, { aud: this.audience, sub: this.sessionId, k, pass: this.pass }, this.now());
  }
}
