import type { Secret, SecretAPI } from "../gen/voltmesh/v1/secret_api_pb.js";
import type { CallOptions, ServiceClient } from "../rpc/service-client.js";
import type { Resources } from "./resources.js";

/** Secrets by path, alias or id. */
export class Secrets {
  constructor(
    private readonly api: ServiceClient<typeof SecretAPI>,
    private readonly resources: Resources,
  ) {}

  /** Adds a version, and makes the secret and its folders if they are missing. `ifVersion` 0 is for one that must be new. */
  async put(
    reference: string,
    given: Uint8Array | string,
    options: CallOptions & { readonly ifVersion?: number | undefined } = {},
  ): Promise<Secret> {
    const { resourceId, filePath: path } = await this.resources.locate(reference);
    const value = typeof given === "string" ? new TextEncoder().encode(given) : given;
    return (await this.api.putSecret({ resourceId, path, value, ifVersion: options.ifVersion }, options))
      .secret as Secret;
  }

  async get(
    reference: string,
    options: CallOptions & { readonly version?: number | undefined } = {},
  ): Promise<Uint8Array> {
    const resourceId = await this.resources.idOf(reference);
    return (await this.api.getSecret({ resourceId, version: options.version }, options)).value;
  }

  /** Those in and below a folder, by default the caller's home. It gives no values. */
  async list(reference = "", options?: CallOptions): Promise<Secret[]> {
    const all: Secret[] = [];
    for await (const { secret } of this.api.listSecrets({ resourceId: await this.resources.idOf(reference) }, options))
      if (secret) all.push(secret);
    return all;
  }
}
