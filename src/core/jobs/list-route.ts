import type { MessageInitShape } from "@bufbuild/protobuf";
import { Action } from "../../base/actions.js";
import { collect } from "../../base/async/collect.js";
import { messageOf } from "../../base/errors.js";
import { AdminAPI, type JobSchema } from "../../gen/voltmesh/v1/admin_api_pb.js";
import { type Caller, type Route, unary } from "../../rpc/route.js";
import type { Core } from "../core.js";
import type { Job } from "./authorization.js";

type Parts = Pick<Core, "store" | "tree" | "policy" | "authorization">;

/** Tells whoever can revoke what the node sends to others, and what a revocation has stopped. */
export function jobRoute({ store, tree, policy, authorization }: Parts): Route {
  function refusalOf(job: Job): string {
    try {
      authorization.require(job);
      return "";
    } catch (error) {
      return messageOf(error);
    }
  }

  function messageFor(job: Job, caller: Caller): MessageInitShape<typeof JobSchema> {
    const { kind, resourceId, nodeId, maker } = job;
    const resource = tree.get(store, resourceId);
    return {
      kind,
      resourceId,
      resourceName: resource && policy.permits(store, caller, Action.read, resource) ? resource.name : "",
      nodeId,
      maker: maker?.principal ?? "",
      sessionIds: maker ? [...(maker.sessionLine ?? [maker.sessionId])] : [],
      refusal: refusalOf(job),
    };
  }

  return unary(AdminAPI.method.listJobs, { access: { privilege: "volt:save-session" } }, async (_, { caller }) => ({
    jobs: (await collect(authorization.jobs(store))).map((job) => messageFor(job, caller)),
  }));
}
