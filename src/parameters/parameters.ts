import { isDeepStrictEqual } from "node:util";
import { PolicyDecision } from "../gen/tdx/volt_api/volt/v1/volt_pb.js";
import type { Store } from "../store/store.js";
import { jsonTable } from "../store/table.js";
import type { Transaction } from "../store/transaction.js";

/** A RelayQuota, with figures that JSON can hold. */
export interface Quota {
  readonly identityDid: string;
  readonly maxTunnels: number;
  readonly maxBytesPerSecond: number;
}

/** A FileQuota, likewise. */
export interface StorageQuota {
  readonly identityDid: string;
  readonly maxBytes?: number | undefined;
}

/** The fields of VoltParameters that an owner can change while the node runs. */
export const defaultParameters = {
  authenticateChallenge: "",
  requireAuthenticateChallenge: false,
  approveOnChallenge: false,
  approveOnDid: false,
  catchAllAuthDecision: PolicyDecision.PROMPT,
  enableAnonymousCreate: false,
  enableDidRegistry: false,
  hasRelay: false,
  relayOpen: false,
  discoverable: true,
  httpAddressOverride: "",
  httpOrigins: [] as string[],
  enableHttpForwarding: false,
  grpcRpcRateLimit: [] as { methodFullName: string; maxRequestsPerMinute: number }[],
  disableVoltTunnels: false,
  relayAllow: [] as string[],
  relayDeny: [] as string[],
  relayQuota: [] as Quota[],
  trustedOperators: [] as string[],
  encryptFileStore: false,
  fileQuota: [] as StorageQuota[],
};

export type ParameterValues = Readonly<typeof defaultParameters>;

type SaveHook = (tx: Transaction, changes: Partial<ParameterValues>) => void;

/** Only what was changed, so that a later default reaches the rest. */
const stored = jsonTable<Partial<ParameterValues>>("parameters");

/** The settings in force: the defaults, then what was saved, then this start's flags, then what is saved from now on. */
export class Parameters {
  readonly #hooks: SaveHook[] = [];
  #current: ParameterValues;

  constructor(
    store: Store,
    flags: Partial<ParameterValues>,
    /** Runs after each change. */
    private readonly changed: () => void,
  ) {
    this.#current = { ...defaultParameters, ...store.get(stored, "saved"), ...flags };
    store.follow(stored, (tx, before = {}, after = {}) => {
      const changes = Object.entries(after).filter(([name, value]) => !isDeepStrictEqual(value, before[name as never]));
      tx.afterCommit(() => this.#apply(Object.fromEntries(changes)));
    });
  }

  get current(): ParameterValues {
    return this.#current;
  }

  /** The hook runs inside the transaction of each save. */
  onSave(hook: SaveHook): void {
    this.#hooks.push(hook);
  }

  save(tx: Transaction, changes: Partial<ParameterValues>): void {
    tx.put(stored, "saved", { ...tx.get(stored, "saved"), ...changes });
    tx.afterCommit(() => this.#apply(changes));
    for (const hook of this.#hooks) hook(tx, changes);
  }

  #apply(changes: Partial<ParameterValues>): void {
    this.#current = { ...this.#current, ...changes };
    this.changed();
  }
}
