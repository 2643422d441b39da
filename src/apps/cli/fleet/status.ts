import { pause } from "../../../base/async/abort.js";
import { failedPrecondition, invalid, unavailable } from "../../../base/errors.js";
import type { VoltClient } from "../../../client/client.js";
import {
  type ControllerStatus,
  FleetAPI,
  type FleetMember,
  type GetFleetStatusResponse,
  type MembershipStatus,
  MembershipStatusSchema,
} from "../../../gen/voltmesh/v1/fleet_api_pb.js";
import { FleetOrderSchema, type FleetProgress } from "../../../gen/voltmesh/v1/fleet_pb.js";
import type { CliCommand } from "../command.js";
import { countText, emit, emitJson, jsonOf, table, tell, timeText } from "../output.js";
import { parseSpan } from "../times.js";
import { orderText } from "./orders.js";
import { fleetRuleRow } from "./rules.js";
import { memberJson, stateText, warn } from "./shared.js";

const pollMs = 300;

export function addFleetStatusCommand(fleet: CliCommand): void {
  fleet
    .command("status")
    .description("show which device has which version, and who is behind and why; on a device, its own membership")
    .option("--wait", "return only when every device is current")
    .option("--timeout <time>", "with --wait, fail after so long", parseSpan)
    .clientAction(async ({ client, json }, { wait, timeout }: { wait?: boolean; timeout?: number }) => {
      if (timeout !== undefined && !wait) throw invalid("--timeout", "needs --wait");
      const status = await statusOf(client, wait ? (timeout ?? Number.POSITIVE_INFINITY) : 0);
      const { controller, membership } = status;
      if (!controller && !membership)
        throw failedPrecondition("this node belongs to no fleet; see `voltmesh fleet --help`");
      if (json) await emitJson(statusJson(status));
      else
        await emit(
          [controller && controllerText(controller), membership && membershipText(membership)]
            .filter(Boolean)
            .join("\n"),
        );
      if (!json) warn(controller?.warnings ?? []);
      if (controller?.paused) throw failedPrecondition(controller.paused);
      if (wait && !isCurrent(status))
        throw unavailable(controller ? "not every device is current" : "this device is not current");
    });
}

/** Asking each device for a report is costly, so a wait does that only to confirm that it is over. */
async function statusOf(client: VoltClient, waitMs: number): Promise<GetFleetStatusResponse> {
  const untilMs = performance.now() + waitMs;
  let hasTold = false;
  for (let refresh = true, polls = 1; ; polls++) {
    const status: GetFleetStatusResponse = await client.service(FleetAPI).getFleetStatus({ refresh });
    const isHopeless = status.controller
      ? status.controller.paused
      : (status.membership?.needsAttention ?? true) || status.membership?.state === "retired";
    if ((refresh && isCurrent(status)) || isHopeless || (performance.now() >= untilMs && !isCurrent(status)))
      return status;
    if (!hasTold && polls > 10 && status.controller) {
      hasTold = true;
      tell(
        `Waiting for ${status.controller.devices
          .filter(isBehind)
          .slice(0, 5)
          .map(({ name, behind }) => `${name} (${behind[0]})`)
          .join(", ")}.`,
      );
    }
    // A queue that drains is reported only now and then, unless it is asked about.
    refresh = isCurrent(status) || polls % 4 === 0;
    if (!isCurrent(status)) await pause(pollMs);
  }
}

const isBehind = ({ state, behind }: FleetMember): boolean => state === "active" && behind.length > 0;

function isCurrent({ controller, membership }: GetFleetStatusResponse): boolean {
  if (controller)
    return !controller.paused && !controller.orders.some(({ error }) => error) && !controller.devices.some(isBehind);
  return membership?.state === "member" && membership.connected && membership.current;
}

function statusJson(status: GetFleetStatusResponse): Record<string, unknown> {
  const { controller, membership } = status;
  return {
    current: isCurrent(status),
    ...(controller && {
      paused: controller.paused,
      warnings: controller.warnings,
      orders: controller.orders.map((order) => jsonOf(FleetOrderSchema, order)),
      devices: controller.devices.map(memberJson),
    }),
    ...(membership && { membership: jsonOf(MembershipStatusSchema, membership) }),
  };
}

function progressText({ kind, path, version, queued, note }: FleetProgress): string {
  const text = kind === "push" ? `${path} ${version ? `v${version}` : "none"}` : `${path} ${queued} queued`;
  return note ? `${text} (${note})` : text;
}

function controllerText({ orders, devices }: ControllerStatus): string {
  const lines = orders.map((order) =>
    [orderText(order), order.error && `It fails: ${order.error}`, order.note].filter(Boolean).join(". "),
  );
  const rows = devices.map((device) => [
    device.name,
    stateText(device),
    device.progress.map(progressText).join(", "),
    device.behind.length > 0 ? `behind: ${device.behind.join("; ")}` : "current",
  ]);
  const current = devices.filter(({ behind }) => behind.length === 0).length;
  return `${table(lines.map((line) => [line]))}${table(rows)}${current} of ${countText(devices.length, "device")} current\n`;
}

function membershipText(status: MembershipStatus): string {
  const { state, name, controllerId, groups, expires, connected, lastError, rules, progress } = status;
  const rows = [
    ["state", state + (expires ? `, with rules that hold until ${timeText(expires)}` : "")],
    ["name", name],
    ["groups", groups.join()],
    ["controller", `${controllerId}, ${connected ? "connected" : "not connected"}`],
    ["last error", lastError],
    ...rules.map((rule) => ["rule", fleetRuleRow(rule).join("  ")]),
    ...progress.map((each) => [each.kind, [progressText(each), each.error].filter(Boolean).join(": ")]),
  ];
  return table(rows.filter(([, value]) => value));
}
