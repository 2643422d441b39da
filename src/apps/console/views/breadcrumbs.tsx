import { Fragment, type VNode } from "preact";
import { type Resource, VoltAPI, type VoltClient } from "../../../client/browser/index.js";
import { Text } from "../components.js";
import { hasRight, useLoaded, useSession } from "../hooks.js";
import { hashOf } from "../route.js";

type Step = [label: string, hash: string];

/** From the caller's home, or the root, down to a resource. It leaves out what the caller may not see. */
async function stepsTo(client: VoltClient, id: string): Promise<Step[]> {
  if (!(await hasRight(client, id, "read"))) return [[id === client.homeId ? "Home" : "Not shared with you", ""]];
  const { ancestor } = await client.service(VoltAPI).getResourceAncestors({ resourceId: id });
  const line: Resource[] = [await client.resources.get(id), ...ancestor];
  const home = line.findIndex((each) => each.id === client.homeId);
  return line
    .slice(0, home < 0 ? undefined : home + 1)
    .reverse()
    .map((each) => [
      each.id === client.homeId ? "Home" : each.id === client.nodeId ? "Node" : each.name,
      hashOf("files", each.id),
    ]);
}

/** A heading with links to the ancestors. `view` shows the resource itself, and `names` is a path below it. */
export function Breadcrumbs({
  view,
  id,
  names = [],
}: {
  readonly view: string;
  readonly id: string;
  readonly names?: readonly string[];
}): VNode {
  const { client, rules } = useSession();
  const above = useLoaded(() => stepsTo(client, id), [id, rules]).value ?? [["…", ""]];
  const steps: Step[] = [
    ...above.slice(0, -1),
    [above.at(-1)?.[0] ?? "", hashOf(view, id)],
    ...names.map((name, index): Step => [name, hashOf(view, id, ...names.slice(0, index + 1))]),
  ];
  return (
    <>
      {steps.map(([label, hash], index) => (
        <Fragment key={hash}>
          {index > 0 && <span class="quiet"> / </span>}
          {index < steps.length - 1 ? (
            <a href={hash}>
              <Text of={label} />
            </a>
          ) : (
            <Text of={label} />
          )}
        </Fragment>
      ))}
    </>
  );
}
