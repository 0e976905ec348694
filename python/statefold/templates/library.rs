mod model;

use statefold::prelude::*;

statefold::export_c!(own: model::@type@ => |model, seed| @filter@, with @parts@);
