import type { DescMethod, DescService } from "@bufbuild/protobuf";
import { Code, VoltError } from "../../../base/errors.js";
import type { Core } from "../../../core/core.js";
import type { Credentials } from "../../../rpc/exchange.js";
import { callLocally } from "../../../rpc/local-call.js";
import { type OpenCall, type ServiceClient, serviceClient } from "../../../rpc/service-client.js";

/** The node's API as one caller sees it. Pages do all through this, so they can show nothing that a call could not. */
export class InProcessClient {
  constructor(
    private readonly parts: Pick<Core, "dispatcher" | "limits">,
    private readonly credentials: Credentials,
  ) {}

  readonly open: OpenCall = async (method: DescMethod) =>
    callLocally(this.parts.dispatcher, method, this.credentials, this.parts.limits);

  service<S extends DescService>(service: S): ServiceClient<S> {
    return serviceClient(service, this.open);
  }
}

/** For a page that is for programs, which must say who they are. */
export function clientWithToken(parts: Pick<Core, "dispatcher" | "limits">, credentials: Credentials): InProcessClient {
  if (credentials.token) return new InProcessClient(parts, credentials);
  throw new VoltError(
    Code.Unauthenticated,
    'send "Authorization: Bearer" and a token, which `voltmesh token create` prints',
  );
}

/** Credentials for a session that has been proved in another way, such as by a link that the node signed. */
export function asSession(
  sessionId: string,
  { address, presentedMs }: Pick<Credentials, "address" | "presentedMs">,
): Credentials {
  const certificate = { sessionId, publicKeyPem: "", expiresMs: Number.POSITIVE_INFINITY };
  return { token: undefined, certificate, tunnelled: false, relayed: false, address, presentedMs };
}
