import type { PgType } from '../../../batch/shape.js';
import type { TypeDescription } from './describe.js';

/** Resolves type oids through domains and arrays. */
export class PgTypes {
  private readonly byOid: Map<number, TypeDescription>;

  constructor(
    types: TypeDescription[],
    private readonly moneyScale: number,
  ) {
    this.byOid = new Map(types.map((type) => [type.oid, type]));
  }

  resolve(oid: number, typmod: number): PgType {
    const type = this.byOid.get(oid)!;
    if (type.base !== 0) {
      const base = this.resolve(type.base, type.baseTypmod === -1 ? typmod : type.baseTypmod);
      return { ...base, domains: [type.name, ...(base.domains ?? [])] };
    }
    if (type.element !== 0) {
      const element = this.resolve(type.element, typmod);
      const { delimiter } = this.byOid.get(type.element)!;
      const array = { name: `${element.name}[]`, builtin: element.builtin, modifier: -1, element };
      return delimiter === ',' ? array : { ...array, delimiter };
    }
    const isMoney = type.builtin && type.name === 'money';
    return { name: type.name, builtin: type.builtin, modifier: isMoney ? this.moneyScale : typmod };
  }

  /**
   * What the text of the type's values depends on. If an entry goes missing, as when an enum label is renamed,
   * stored values may read differently although no row has changed.
   */
  textForm(oid: number): string[] {
    const type = this.byOid.get(oid);
    return type ? [...type.textForm, ...type.parts.flatMap((part) => this.textForm(part))] : [];
  }
}
