import { splitAddress } from "../../base/address.js";
import { addressesOf, type RelayAddress } from "../../client/config.js";
import type { Store } from "../../core/store/store.js";
import { jsonTable } from "../../core/store/table.js";
import type { Transaction } from "../../core/store/transaction.js";

/** By the relay's id. Stored, since the member that a node was told of may be gone by its next start. */
const table = jsonTable<readonly string[]>("uplink-members");

const maxAddressChars = 300;

/** The member addresses that a relay pool has announced. */
export class KnownMembers {
  #addresses: readonly string[];
  #areFresh = false;
  #isSaving = false;

  constructor(
    private readonly store: Pick<Store, "get" | "write">,
    private readonly relayId: string,
    private readonly maxCount: number,
  ) {
    this.#addresses = store.get(table, relayId) ?? [];
  }

  /** The relay, with all its addresses. Those announced since this start come first: they leave out a member that is being drained. */
  withAddresses(relay: RelayAddress): RelayAddress {
    const given = addressesOf(relay);
    const announced = this.#addresses;
    const [address = "", ...addresses] = new Set(this.#areFresh ? [...announced, ...given] : [...given, ...announced]);
    return { ...relay, address, addresses };
  }

  /** A failure to store them only costs this knowledge at the next start. */
  learn(announced: readonly string[]): void {
    const addresses = announced
      .slice(0, this.maxCount)
      .filter((text) => text.length <= maxAddressChars && splitAddress(text));
    const hasChanged = addresses.toSorted().join() !== this.#addresses.toSorted().join();
    this.#addresses = addresses;
    this.#areFresh = true;
    if (!hasChanged || this.#isSaving) return;
    this.#isSaving = true;
    const save = (tx: Transaction): void => {
      this.#isSaving = false;
      tx.put(table, this.relayId, this.#addresses);
    };
    this.store.write(save).catch(() => {
      this.#isSaving = false;
    });
  }
}
