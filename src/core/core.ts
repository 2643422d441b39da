import type { KeyObject } from "node:crypto";
import type { Logger } from "pino";
import type { Authority } from "../base/crypto/authority.js";
import { DerivedKeys } from "../base/crypto/derived-keys.js";
import type { Limits } from "../base/limits.js";
import type { ParameterValues } from "../base/parameter-values.js";
import { Dispatcher } from "../rpc/dispatcher.js";
import { OpenCalls } from "../rpc/open-calls.js";
import { Audit } from "./audit/audit.js";
import { CredentialVerifier } from "./auth/credentials/verifier.js";
import { DidLog } from "./auth/dids/log.js";
import { DidRegistry } from "./auth/dids/registry.js";
import { Admissions } from "./auth/identity/admissions.js";
import { Authenticator } from "./auth/identity/authenticator.js";
import { Identities } from "./auth/identity/identities.js";
import { Leases } from "./auth/identity/leases.js";
import { OneTimeCodes } from "./auth/identity/one-time-codes.js";
import { Sessions } from "./auth/identity/sessions.js";
import { authInterceptor } from "./auth/interceptor.js";
import { CredentialLookups } from "./auth/policy/credential-lookup.js";
import { CustomPolicy } from "./auth/policy/custom-policy.js";
import { Policy } from "./auth/policy/policy.js";
import { Rules } from "./auth/policy/rules.js";
import { Shares } from "./auth/policy/shares.js";
import { ConnectedClients } from "./connections/connections.js";
import { Encryption } from "./encryption/encryption.js";
import { BackgroundAuthorization } from "./jobs/authorization.js";
import { Parameters } from "./parameters/parameters.js";
import { StorageQuotas } from "./quotas.js";
import { ResourceEditor } from "./resources/editor.js";
import { metadataQuota } from "./resources/metadata-quota.js";
import { Pager } from "./resources/pages.js";
import { blindWith } from "./resources/resource-index.js";
import { Tree } from "./resources/tree.js";
import type { Store } from "./store/store.js";

export interface Environment {
  readonly store: Store;
  readonly limits: Limits;
  readonly log: Logger;
  readonly now: () => number;
}

/** The resource tree, identities, access policy and the call path. Each feature takes the parts that it needs. */
export interface Core extends Environment {
  readonly nodeId: string;
  readonly ownerId: string;
  readonly tree: Tree;
  readonly editor: ResourceEditor;
  readonly pager: Pager;
  readonly sessions: Sessions;
  readonly identities: Identities;
  readonly admissions: Admissions;
  readonly leases: Leases;
  readonly codes: OneTimeCodes;
  readonly authenticator: Authenticator;
  readonly authority: Authority;
  readonly derivedKeys: DerivedKeys;
  readonly didLog: DidLog;
  readonly registry: DidRegistry;
  readonly verifier: CredentialVerifier;
  readonly rules: Rules;
  readonly customPolicy: CustomPolicy;
  readonly policy: Policy;
  readonly authorization: BackgroundAuthorization;
  readonly shares: Shares;
  readonly parameters: Parameters;
  readonly quotas: StorageQuotas;
  readonly encryption: Encryption;
  readonly audit: Audit;
  readonly connections: ConnectedClients;
  readonly openCalls: OpenCalls;
  readonly dispatcher: Dispatcher;
  /** Rechecks every open call's access. */
  readonly changed: () => void;
}

interface CoreIdentity extends Pick<Core, "ownerId" | "authority"> {
  readonly id: string;
  readonly keyFile: { readonly key: KeyObject };
}

/** Each step sees what the steps before it made. */
export function buildCore(environment: Environment, self: CoreIdentity, flags: Partial<ParameterValues>): Core {
  const { store, limits, log, now } = environment;
  const { id: nodeId, ownerId, authority, keyFile } = self;
  const openCalls = new OpenCalls();
  const changed = openCalls.recheck;
  const derivedKeys = new DerivedKeys(keyFile.key);
  store.cipher.unlock(derivedKeys);
  const tree = new Tree(nodeId, limits, store.clock.now, blindWith(derivedKeys));
  tree.onRead = openCalls.noteRead;
  const sessions = new Sessions(changed, now, store.clock.hasEnded);
  tree.onChange(metadataQuota(ownerId, limits));
  const records = {
    ...environment,
    nodeId,
    ownerId,
    authority,
    openCalls,
    changed,
    tree,
    sessions,
    derivedKeys,
    identities: new Identities(tree, sessions, ownerId, limits, changed),
    codes: new OneTimeCodes(limits, now, store.clock.hasEnded),
    didLog: new DidLog(store, store.clock.now),
    rules: new Rules(changed),
    lookups: new CredentialLookups(),
    customPolicy: new CustomPolicy(store, limits, log, changed),
    parameters: new Parameters(store, flags, changed),
    audit: new Audit(store, limits, log, now),
    connections: new ConnectedClients(limits, log, now),
    pager: new Pager(derivedKeys.secret("page tokens"), limits),
  };
  const withAuthentication = {
    ...records,
    encryption: new Encryption(records),
    authenticator: new Authenticator(records),
    registry: new DidRegistry({ ...records, nodeKey: keyFile.key, assertionKey: derivedKeys.assertion }),
    verifier: new CredentialVerifier(records),
  };
  const withPolicy = { ...withAuthentication, policy: new Policy(withAuthentication) };
  const withEditors = {
    ...withPolicy,
    authorization: new BackgroundAuthorization(withPolicy),
    shares: new Shares(withPolicy),
    quotas: new StorageQuotas(withPolicy),
    editor: new ResourceEditor(tree, withPolicy.policy, records.parameters, limits),
  };
  const admissions = new Admissions(withEditors);
  return {
    ...withEditors,
    admissions,
    leases: new Leases({ ...withEditors, admissions }),
    dispatcher: new Dispatcher(authInterceptor(withEditors), openCalls, limits, log),
  };
}
