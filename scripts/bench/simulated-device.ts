import { createPublicKey } from "node:crypto";
import {
  FleetDeviceAPI,
  type FleetOrder,
  type FleetRelay,
  type ListPushResponse,
  type Membership,
  VoltClient,
} from "voltmesh";
import { verifyMembership } from "#built/apis/fleet/signed-membership.js";
import { collect } from "#built/base/async/collect.js";
import { privateKeyPem, sha256 } from "#built/base/crypto/keys.js";
import { defaultLimits } from "#built/base/limits.js";
import { voltContactOf } from "#built/client/fleet/contact.js";
import { readFleetKey } from "#built/client/invitation.js";
import type { Uplink } from "#built/relay/uplink/uplink.js";
import { type Identity, uplinkTo } from "./bare-uplink.js";
import { check } from "./versus/workload.js";

/** A device with its own key and connections, which makes a real one's calls and checks, but stores nothing. */
export class SimulatedDevice {
  membership: Membership | undefined;
  /** The last push that it has fetched whole. */
  pushed: Pick<FleetOrder, "path" | "version" | "content"> | undefined;
  #client: VoltClient | undefined;
  #uplink: Uplink | undefined;
  #timer: NodeJS.Timeout | undefined;
  #isClosed = false;

  constructor(private readonly identity: Identity) {}

  /** Resolves when it has its membership, and is attached to the fleet's relay. */
  async enrol(fleetKey: string, name: string): Promise<void> {
    const { volt, code } = await readFleetKey(fleetKey).open();
    const key = privateKeyPem(this.identity.key);
    const { caPem } = this.identity;
    const first = new VoltClient({ volt, credential: { key } });
    const { sessionId: session_id, controller } = await first
      .service(FleetDeviceAPI)
      .enrolDevice({ code, name, caPem })
      .finally(() => first.close());
    this.#client = new VoltClient({
      volt: voltContactOf(controller as NonNullable<typeof controller>),
      credential: { key, session_id },
    });
    const { relays } = await new Promise<Membership>((resolve, reject) => {
      this.#follow(this.#client as VoltClient, volt.ca_pem, resolve).catch((error: unknown) => {
        if (!this.#isClosed) console.error(`${name} has stopped following its fleet: ${error}`);
        reject(error);
      });
    });
    const { id, address, caPem: ca_pem, pass } = relays[0] as FleetRelay;
    this.#uplink = await uplinkTo({ id, address, ca_pem, pass }, this.identity);
    await this.#uplink.attached();
  }

  async close(): Promise<void> {
    this.#isClosed = true;
    clearInterval(this.#timer);
    this.#client?.close();
    await this.#uplink?.close();
  }

  async #follow(client: VoltClient, controllerPem: string, onMembership: (first: Membership) => void): Promise<void> {
    const controllerKey = createPublicKey(controllerPem);
    const stream = await client.service(FleetDeviceAPI).followFleet();
    let probe = 0;
    const report = (): void =>
      stream.post({
        probe,
        digest: this.membership?.digest,
        progress: this.pushed ? [{ kind: "push", ...this.pushed }] : [],
      });
    stream.post({ details: { version: "simulated", ownerId: this.identity.id } });
    this.#timer = setInterval(report, defaultLimits.pingIntervalMs);
    for (let response = await stream.read(); response; response = await stream.read()) {
      probe = Math.max(probe, response.probe);
      if (response.membership) this.membership = verifyMembership(response.membership, controllerKey, this.identity.id);
      if (this.membership) onMembership(this.membership);
      report();
      const [order] = this.membership?.orders ?? [];
      if (order && order.content !== this.pushed?.content) await this.#fetch(client, order.path).then(report);
    }
  }

  async #fetch(client: VoltClient, path: string): Promise<void> {
    const list = await collect(client.service(FleetDeviceAPI).listPush({ path, appliedContent: "" }));
    const [{ version, content, entries }] = list as [ListPushResponse];
    for (const { tag } of entries) {
      const blocks = list.flatMap((each) => (each.tag === tag ? [each.block] : []));
      check(sha256(Buffer.concat(blocks)).toString("hex") === tag, "a pushed file's hash");
    }
    this.pushed = { path, version, content };
  }
}
