import { PolicyDecision } from "../gen/tdx/volt_api/volt/v1/volt_pb.js";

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
  enableTerminal: false,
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
  encryptStore: false,
  fileQuota: [] as StorageQuota[],
};

export type ParameterValues = Readonly<typeof defaultParameters>;
