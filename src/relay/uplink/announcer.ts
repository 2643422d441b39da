import type { Introduction, Reachable } from "../../rpc/tunnel/reachable.js";
import type { ConnectStream } from "./tunnels.js";

/** Tells a relay which nodes it can reach through this one. Changes that wait for a slow link are merged. */
export class RouteAnnouncer {
  readonly #due: Set<string>;
  readonly #announced = new Set<string>();
  readonly close: () => void;
  #sending = false;

  constructor(
    private readonly stream: ConnectStream,
    private readonly behind: Reachable,
    /** This node and the relay, neither of which a path may pass again. */
    private readonly ends: readonly string[],
    private readonly maxRelayHops: number,
  ) {
    this.#due = new Set(behind.ids());
    this.close = behind.watch((targetId) => {
      this.#due.add(targetId);
      void this.#send();
    });
    void this.#send();
  }

  async #send(): Promise<void> {
    if (this.#sending) return;
    this.#sending = true;
    try {
      for (const targetId of this.#due) {
        this.#due.delete(targetId);
        const hops = this.#hopsTo(targetId);
        if (hops.length > 0) this.#announced.add(targetId);
        else if (!this.#announced.delete(targetId)) continue;
        this.stream.post({ payload: { case: "route", value: { targetId, hops } } });
        await this.stream.ready();
      }
      this.#sending = false;
    } catch {
      // The link has ended, and the next one starts afresh.
    }
  }

  #hopsTo(targetId: string): Introduction[] {
    const hops = this.behind.hopsTo(targetId) ?? [];
    const usable = hops.every(({ relayId, attachmentProof }) => attachmentProof && !this.ends.includes(relayId));
    return usable && hops.length < this.maxRelayHops ? [...hops] : [];
  }
}
