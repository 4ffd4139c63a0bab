// A CycloneDX 1.5 bill of materials. It has no serial number or time, which would make two builds differ.
import { Buffer } from "node:buffer";
import type { Component } from "./components.ts";

function purl({ name, version }: Component): string {
  return `pkg:npm/${name.replace("@", "%40")}@${version}`;
}

function describe(component: Component, type: "library" | "platform"): object {
  const digest = Buffer.from(component.integrity.replace("sha512-", ""), "base64").toString("hex");
  return {
    type,
    "bom-ref": purl(component),
    name: component.name,
    version: component.version,
    purl: purl(component),
    licenses: [{ expression: component.license }],
    hashes: [{ alg: "SHA-512", content: digest }],
  };
}

export function sbom(version: string, fileSha256: string, runtime: Component, bundled: Component[]): string {
  // npm may install one version in two folders, and a reference must be unique.
  const libraries = [...new Map(bundled.map((library) => [purl(library), library])).values()];
  const hashes = [{ alg: "SHA-256", content: fileSha256 }];
  const document = {
    bomFormat: "CycloneDX",
    specVersion: "1.5",
    version: 1,
    metadata: { component: { type: "application", "bom-ref": "stowline", name: "stowline", version, hashes } },
    components: [describe(runtime, "platform"), ...libraries.map((library) => describe(library, "library"))],
    dependencies: [{ ref: "stowline", dependsOn: [runtime, ...libraries].map(purl) }],
  };
  return `${JSON.stringify(document, null, 2)}\n`;
}
