import { createHmac, timingSafeEqual } from "node:crypto";
import { invalid, permissionDenied } from "../../../base/errors.js";
import type { FileAddress } from "../../../client/files.js";
import { WebAPI } from "../../../gen/voltmesh/v1/web_api_pb.js";
import { type Route, unary } from "../../../rpc/route.js";
import { describeFile } from "./downloads.js";
import { asSession, InProcessClient } from "./in-process-client.js";
import { LinkRegistry, type RegistryParts } from "./link-registry.js";
import type { WebParts } from "./parts.js";

/** What a link says. One with an id works only while it is in the `LinkRegistry`. */
type Grant = [sessionId: string, resourceId: string, filePath: string, expiresMs: number, madeMs?: number, id?: string];

const defaultLifeSeconds = 24 * 60 * 60;
/** The console makes such a link for each download. */
const maxUnlistedMs = 60_000;

/** Links that let whoever has them read one file or folder, with the rights that their maker has at that moment. */
export class Links {
  readonly registry: LinkRegistry;
  readonly #secret: Buffer;

  constructor(private readonly parts: WebParts & RegistryParts) {
    this.registry = new LinkRegistry(parts);
    this.#secret = parts.derivedKeys.secret("links");
  }

  route(): Route {
    const { audit, limits, store, contact } = this.parts;
    return unary(WebAPI.method.createLink, { access: "session" }, async (request, { caller, credentials, signal }) => {
      const lifeMs = 1000 * (request.ttlSeconds || defaultLifeSeconds);
      if (lifeMs > limits.maxCodeLifeMs)
        throw invalid("ttl_seconds", `must be at most ${limits.maxCodeLifeMs / 1000} (maxCodeLifeMs)`);
      const file = await describeFile(
        new InProcessClient(this.parts, asSession(caller.sessionId, credentials)),
        request,
        signal,
      );
      const madeMs = store.clock.latest();
      const grant: Grant = [caller.sessionId, file.ownerResourceId, file.filePath, madeMs + lifeMs, madeMs];
      if (lifeMs > maxUnlistedMs)
        grant[5] = await this.registry.add(caller, {
          resourceId: grant[1],
          filePath: grant[2],
          expiresMs: grant[3],
          madeMs,
        });
      const text = Buffer.from(JSON.stringify(grant)).toString("base64url");
      const path = `/link/${text}.${this.#sign(text)}`;
      await audit.note("grant", caller, `made a link to ${JSON.stringify(file.fileName.slice(0, 120))}`);
      return { url: contact().http_address.replace(/\/+$/, "") + path, path, expires: BigInt(grant[3]) };
    });
  }

  open(code: string): { sessionId: string; address: Required<FileAddress> } {
    const [, text = "", signature = ""] = /^([^.]*)\.(.*)$/.exec(code) ?? [];
    const given = Buffer.from(signature);
    const wanted = Buffer.from(this.#sign(text));
    if (given.length !== wanted.length || !timingSafeEqual(given, wanted))
      throw permissionDenied("the link is not one of this node's, or is not whole");
    const [sessionId, resourceId, filePath, expiresMs, madeMs, id] = JSON.parse(
      Buffer.from(text, "base64url").toString(),
    ) as Grant;
    if (this.parts.store.clock.hasEnded(expiresMs, madeMs))
      throw permissionDenied("the link has expired; ask for a new one");
    if (id && !this.registry.has(id)) throw permissionDenied("the link has been withdrawn");
    return { sessionId, address: { resourceId, filePath } };
  }

  #sign(text: string): string {
    return createHmac("sha256", this.#secret).update(text).digest("base64url");
  }
}
