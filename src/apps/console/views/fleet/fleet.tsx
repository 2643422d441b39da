import type { VNode } from "preact";
import { Head } from "../../components.js";
import { usePrivilege } from "../../hooks.js";
import { hashOf } from "../../route.js";
import { Keys } from "./keys.js";
import { Members } from "./members.js";
import { Rules } from "./rules.js";

const pages = { devices: "Devices", people: "People", rules: "Rules", keys: "Keys" };

export function FleetView({ page: given }: { readonly page: string }): VNode {
  const mayManage = usePrivilege("manage-fleet") === true;
  const page = Object.hasOwn(pages, given) ? given : "devices";
  return (
    <>
      <Head title="Fleet">
        {mayManage &&
          Object.entries(pages).map(([key, label]) => (
            <a key={key} class="tab" href={hashOf("fleet", key)} aria-current={key === page ? "page" : undefined}>
              {label}
            </a>
          ))}
      </Head>
      {page === "rules" ? (
        <Rules />
      ) : page === "keys" ? (
        <Keys />
      ) : (
        <Members kind={page === "people" ? "person" : "device"} mayManage={mayManage} />
      )}
    </>
  );
}
