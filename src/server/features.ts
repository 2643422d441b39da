import { events } from "../apis/events/feature.js";
import { files } from "../apis/files/feature.js";
import { fleet } from "../apis/fleet/feature.js";
import { forwarding } from "../apis/forwarding/feature.js";
import { logins } from "../apis/logins/feature.js";
import { secrets } from "../apis/secrets/feature.js";
import { services } from "../apis/services/feature.js";
import { sites } from "../apis/sites/feature.js";
import { sql } from "../apis/sql/feature.js";
import { sync } from "../apis/sync/feature.js";
import { terminal } from "../apis/terminal/feature.js";
import { wires } from "../apis/wires/feature.js";
import { declareKind } from "../base/kinds.js";
import type { Collaborators, Feature } from "../core/feature.js";

/** Every feature of a node. One that needs what another provides comes after that. */
export const features: Feature[] = [
  files,
  secrets,
  wires,
  sync,
  sql,
  services,
  events,
  forwarding,
  terminal,
  sites,
  logins,
  fleet,
];

/** Opens each feature, and gives the dispatcher its routes. The result also has all that they provide. */
export async function openFeatures(given: Partial<Collaborators>): Promise<Collaborators & { start(): Promise<void> }> {
  const all = { ...given } as Collaborators;
  const starts: (() => Promise<void>)[] = [];
  for (const feature of features) {
    const missing = feature.needs.find((name) => !(name in all));
    if (missing) throw new Error(`a feature needs ${missing}, which nothing before it provides`);
    feature.kinds?.forEach(declareKind);
    const parts = Object.fromEntries(feature.needs.map((name) => [name, all[name]]));
    const { routes, provides, start } = await feature.open(parts as unknown as Collaborators);
    all.dispatcher.add(routes);
    Object.assign(all, provides);
    if (start) starts.push(start);
  }
  return {
    ...all,
    async start() {
      for (const start of starts) await start();
    },
  };
}
