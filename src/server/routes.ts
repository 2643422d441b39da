import { resolve } from "node:path";
import { create } from "@bufbuild/protobuf";
import { invalid, permissionDenied } from "../base/errors.js";
import { apiVersion } from "../base/version.js";
import type { Core } from "../core/core.js";
import { type SaveParametersRequest, VoltAPI } from "../gen/tdx/volt_api/volt/v1/volt_api_pb.js";
import { type VoltParameters, VoltParametersSchema } from "../gen/tdx/volt_api/volt/v1/volt_pb.js";
import { type Caller, type Route, unary } from "../rpc/route.js";
import type { ContactPublisher } from "./contact-publisher.js";
import type { KeyFile } from "./key-file.js";
import { changesIn, checkChanges } from "./parameter-changes.js";
import type { NodeSettings } from "./settings.js";

interface Parts {
  readonly settings: NodeSettings;
  readonly contactPublisher: ContactPublisher;
  readonly keyFile: KeyFile;
  readonly certPem: string;
  /** Passes a new name or contact on. */
  readonly refresh: () => Promise<void>;
  readonly stop: () => void;
}

/** What the node tells about itself, and what its owner can change. */
export function nodeRoutes(
  core: Core,
  { settings, contactPublisher, keyFile, certPem, refresh, stop }: Parts,
): Route[] {
  const { store, tree, parameters, dispatcher, audit, limits } = core;
  const startTime = BigInt(core.now());

  function current(): VoltParameters {
    const volt = contactPublisher.contact();
    return create(VoltParametersSchema, {
      ...parameters.current,
      relayQuota: parameters.current.relayQuota.map((quota) => ({
        ...quota,
        maxBytesPerSecond: BigInt(quota.maxBytesPerSecond),
      })),
      fileQuota: parameters.current.fileQuota.map(({ identityDid, maxBytes }) => ({
        identityDid,
        maxBytes: maxBytes === undefined ? undefined : BigInt(maxBytes),
      })),
      authenticateChallenge: "",
      id: volt.id,
      name: volt.display_name,
      description: tree.get(store, volt.id)?.description,
      address: volt.address,
      fixedHost: settings.advertise,
      grpcPort: contactPublisher.ports.grpc,
      httpPort: contactPublisher.ports.http,
      enableHttpServer: true,
      httpServerSecure: settings.httpTls !== undefined,
      location: resolve(settings.dataDir),
      dbDriver: "leveldb",
      keyStrategy: keyFile.hasPassphrase ? "passphrase" : "file",
      keyId: volt.fingerprint,
      caPem: volt.ca_pem,
      certPem,
      version: apiVersion,
      startTime,
    });
  }

  async function changePassphrase(
    { keyPassphrase, newKeyPassphrase }: SaveParametersRequest,
    strategy: string | undefined,
    caller: Caller,
  ): Promise<void> {
    if (!newKeyPassphrase && !strategy) return;
    if (!caller.isOwner) throw permissionDenied("only the node's owner may change the key's passphrase");
    if (strategy && (strategy === "passphrase") !== Boolean(newKeyPassphrase)) {
      throw invalid(
        "new_key_passphrase",
        'is required for the key_strategy "passphrase", and must be empty for "file"',
      );
    }
    await keyFile.changePassphrase(keyPassphrase, newKeyPassphrase);
    await contactPublisher.refresh();
    await audit.note(
      "privileged",
      caller,
      newKeyPassphrase ? "set the key's passphrase" : "removed the key's passphrase",
    );
  }

  return [
    unary(VoltAPI.method.checkCompatibility, { access: "anyone" }, () => {
      const { hasRelay, relayOpen } = parameters.current;
      return { version: apiVersion, time: BigInt(core.now()), hasRelay, relayOpen: hasRelay && relayOpen };
    }),

    unary(VoltAPI.method.getParameters, { access: { privilege: "volt:get-parameters" } }, () => ({
      parameters: current(),
    })),

    unary(
      VoltAPI.method.saveParameters,
      { access: { privilege: "volt:save-parameters" } },
      async (request, { caller }) => {
        const changes = changesIn(
          request.parameters ?? create(VoltParametersSchema),
          request.updateMask,
          current(),
          settings.pool !== undefined,
        );
        checkChanges(
          changes,
          parameters.current,
          dispatcher.routes.map(({ method }) => method),
          limits,
        );
        if (changes.enableTerminal && !caller.isOwner)
          throw permissionDenied("only the node's owner may set enable_terminal");
        const { name, description, keyStrategy, ...values } = changes;
        await changePassphrase(request, keyStrategy, caller);
        await store.write(async (tx) => {
          const root = tree.resolve(tx, tree.rootId, "the root");
          if (name !== undefined || description !== undefined)
            await tree.update(tx, root, { name: name ?? root.name, description: description ?? root.description });
          parameters.save(tx, values);
          const names = VoltParametersSchema.fields
            .filter(({ localName }) => localName in changes)
            .map((field) => field.name);
          if (names.length > 0) audit.record(tx, "privileged", caller, `changed the parameters ${names.join(", ")}`);
        });
        await refresh();
        return { parameters: current() };
      },
    ),

    unary(VoltAPI.method.shutdown, { access: { privilege: "volt:shutdown" } }, () => {
      // After the answer has been posted.
      setImmediate(stop);
      return {};
    }),
  ];
}
