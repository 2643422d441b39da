import type { StorageQuotas } from "../../../core/quotas.js";
import type { Store } from "../../../core/store/store.js";

/** Whose quota an upload counts against. */
export interface Charge {
  readonly payer: string;
  /** The resource that it replaces, if any. */
  readonly target: string | undefined;
  /** The bytes that replacing the target would free now. */
  freedBytes(): number;
}

interface Held extends Charge {
  bytes: number;
}

export interface UploadReservation {
  /**
   * Throws if the quota has no room for an upload of this size.
   * Returns false if it has room only after idle partial uploads are discarded.
   */
  grow(bytes: number, idleBytes: () => number): boolean;
  release(): void;
}

/** Counts uploads against quotas while they are under way, so that none can fill the disk before it is refused. */
export class Reservations {
  readonly #held = new Map<string, Set<Held>>();

  constructor(
    private readonly store: Store,
    private readonly quotas: StorageQuotas,
  ) {}

  bytesOf(payer: string): number {
    return [...(this.#held.get(payer) ?? [])].reduce((sum, { bytes }) => sum + bytes, 0);
  }

  open(charge: Charge): UploadReservation {
    const { store, quotas } = this;
    const { payer } = charge;
    const held: Held = { ...charge, bytes: 0 };
    const all = this.#held.get(payer) ?? new Set();
    this.#held.set(payer, all.add(held));
    return {
      grow: (bytes, idleBytes) => {
        held.bytes = bytes;
        if (quotas.maxBytesOf(payer) === undefined) return true;
        // Each target frees its bytes once, however many uploads are aimed at it.
        const freed = new Map([...all].map((each) => [each.target, each.freedBytes()]));
        const moreBytes = this.bytesOf(payer) - [...freed.values()].reduce((sum, each) => sum + each, 0);
        if (quotas.allows(store, payer, moreBytes)) return quotas.allows(store, payer, moreBytes + idleBytes());
        held.bytes = 0;
        throw quotas.refusal(payer);
      },
      release: () => {
        if (all.delete(held) && all.size === 0) this.#held.delete(payer);
      },
    };
  }
}
