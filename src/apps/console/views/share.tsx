import type { VNode } from "preact";
import { useState } from "preact/hooks";
import { printable, shortAction } from "../../../base/text.js";
import { PolicyDecision, VoltAPI, WebAPI } from "../../../client/browser/index.js";
import { Button, Dialog, Text } from "../components.js";
import { useAction, useLoaded, useSession } from "../hooks.js";
import type { Entry } from "./entries.js";

const rights = { read: ["read"], write: ["write", "create"] };

export function ShareDialog({ entry, onClose }: { readonly entry: Entry; onClose(): void }): VNode {
  const { client } = useSession();
  const api = client.service(VoltAPI);
  const { resourceId, filePath } = entry.address;
  const { run, problem } = useAction();
  const [url, setUrl] = useState("");
  const [who, setWho] = useState("");
  const [right, setRight] = useState<keyof typeof rights>("read");
  const known = useLoaded(async () => {
    const [{ identity }, { access }] = await Promise.all([api.getIdentities({}), api.getAccess({ resourceId })]);
    const people = identity.flatMap(({ resource }) => (resource && resource.id !== client.identityId ? resource : []));
    return { people, rules: access.filter(({ decision }) => decision !== PolicyDecision.PROMPT) };
  }, []);
  const { people = [], rules = [] } = known.value ?? {};
  const share = (): Promise<void> =>
    run(async () => {
      const rule = {
        resourceId,
        subject: { case: "identityDid", value: who } as const,
        decision: PolicyDecision.PERMIT,
        recursive: true,
      };
      await api.saveAccess({ accessList: rights[right].map((access) => ({ ...rule, access })) });
      known.reload();
    });
  const makeLink = (): Promise<void> =>
    run(async () => setUrl((await client.service(WebAPI).createLink(entry.address)).url));
  return (
    <Dialog
      title={
        <>
          Share <Text of={entry.name} />
        </>
      }
      problem={problem || known.problem}
      onClose={onClose}
    >
      {!filePath && (
        <div class="row">
          <select class="grow" aria-label="With" onChange={({ currentTarget }) => setWho(currentTarget.value)}>
            <option value="">{people.length > 0 ? "With…" : "Nobody else has joined yet"}</option>
            {people.map(({ id, name }) => (
              <option key={id} value={id}>{`${printable(name)} (${id.slice(9, 17)})`}</option>
            ))}
          </select>
          <select
            aria-label="Right"
            onChange={({ currentTarget }) => setRight(currentTarget.value as keyof typeof rights)}
          >
            <option value="read">can read</option>
            <option value="write">can change</option>
          </select>
          <Button main disabled={!who} onClick={share}>
            Share
          </Button>
        </div>
      )}
      {!filePath &&
        rules.map((rule) => (
          <div class="row" key={rule.id}>
            <span class="grow">
              <Text of={rule.identityName || (rule.subject.value ?? "")} />{" "}
              <span class="quiet">
                {rule.decision === PolicyDecision.DENY ? "may not" : "may"} {shortAction(rule.access)}
              </span>
            </span>
            <Button onClick={() => run(() => api.deleteAccess({ id: rule.id }).then(known.reload))}>Remove</Button>
          </div>
        ))}
      {["file", "folder"].includes(entry.kind) && (
        <>
          <div class="row">
            <span class="grow quiet">
              A link lets anyone download it for a day, or until this tab's session ends if that is sooner.
            </span>
            <Button onClick={makeLink}>Make a link</Button>
          </div>
          {url && <input class="mono" aria-label="Link" readOnly value={url} ref={(input) => input?.select()} />}
        </>
      )}
    </Dialog>
  );
}
