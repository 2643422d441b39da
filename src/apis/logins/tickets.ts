import { randomBytes, randomUUID } from "node:crypto";
import { seal, unseal } from "../../base/crypto/sealed.js";
import type { Core } from "../../core/core.js";
import { refusedLogin } from "./parts.js";

/**
 * The state between the two steps of a login. The caller holds it, encrypted, so that unfinished logins cost no
 * memory. The key is new at each start, so a used ticket cannot be replayed after a restart.
 */
export class LoginTickets<T> {
  readonly #key = randomBytes(32);
  /** Expiry by id, in the order of use. */
  readonly #used = new Map<string, number>();

  constructor(private readonly parts: Pick<Core, "limits" | "now">) {}

  issue(content: T): string {
    const expiresMs = this.parts.now() + this.parts.limits.loginTicketMs;
    return seal(this.#key, JSON.stringify([randomUUID(), expiresMs, content]), "").toString("base64url");
  }

  /** The ticket counts as used while `work` runs, and for good if that succeeds. */
  async redeem<R>(ticket: string, work: (content: T) => Promise<R>): Promise<R> {
    const nowMs = this.parts.now();
    for (const [id, expiresMs] of this.#used) {
      if (expiresMs > nowMs) break;
      this.#used.delete(id);
    }
    const json = unseal(this.#key, Buffer.from(ticket, "base64url"), "");
    const [id = "", expiresMs = 0, content] = JSON.parse(json?.toString() ?? "[]") as [string, number, T];
    if (expiresMs <= nowMs || this.#used.has(id))
      throw refusedLogin("the ticket is unknown, used or expired; begin again");
    this.#used.set(id, expiresMs);
    return work(content).catch((error: unknown) => {
      this.#used.delete(id);
      throw error;
    });
  }
}
