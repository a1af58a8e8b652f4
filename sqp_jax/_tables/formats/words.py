"""The words in tables that are not names of variables, such as statistics and headings."""

import functools
import re
from collections.abc import Iterable


def _any_of(*groups: str) -> re.Pattern[str]:
    return re.compile("|".join(" ".join(groups).split()), re.IGNORECASE)


def _plain(label: str) -> str:
    """The label without its unit, and with `_` for all that parts its words."""
    return re.sub(r"[\W_]+", "_", re.sub(r"(?<=\S)\s*(\(.*\)|\[.*\]|p\.a\.)", " ", label)).strip(
        "_"
    )


_TOTAL = _any_of(
    r"(grand_|row_|column_|sub_?)?(totals?|sums?|means?|averages?|avg) all margins? (row|col)sums",
    r"gesamt(ergebnis)? summe mittelwert total_g\wn\wral moyenne somme suma soma media",
    r"total_geral totale(_complessivo)? (eind)?totaal razem summa totalsumma",
)
_STATISTIC = _any_of(
    r"m n sd se s_d std_?(dev(iation)?|err(or)?)? st_?dev standard_(deviation|error) sigma \u03c3",
    r"median min(imum)? max(imum)? range var(iance)? vol(atilit(y|ies|\wt?)|s)? skew(ness)?",
    r"kurtosis count (n_?)?obs(ervations)? sample_size df units? (cronbach_?s?_)?(alpha|\u03b1)",
    r"reliability ave cr vif (mean_|expected_)return sharpe(_ratio)? unnamed_\d+",
    r"p p_?val(ues?)? prob sig(nificance|nifikanz)? t_?stat(istic)? ci_?(low|high|lower|upper)",
)
# These are common beside a matrix, alone or as the first or last word of a heading. But they may
# name a variable too.
_ATTRIBUTE = _any_of(
    r"weights? returns? exposure notional beta charge notes? comments? remarks? reason source",
    r"check(sum)? eigenvalues? \w*summe standardabweichung \wcart p pval(ue)? sig",
    r"(sub)?totals? sum mean average avg median min max std(ev)? sd vol(atility)?",
)
_QUALIFIER = re.compile(r"^(ann(ual(i[sz]ed)?)?|daily|weekly|monthly|implied)_", re.IGNORECASE)

# The headings of a list's column of values, by the role of the file. The first that fits is taken.
_CORRELATION = r"r r2 rho cor+ correl(ation)?s? korrelation corr\wlation pearson spearman kendall"
_COVARIANCE = r"cov covar(iance)?s? kovarianz"
_ANY_VALUE = r"values? val estimate coef(ficient)? freq wert valeur valor"
_LOWER, _UPPER = r"(min(imum)?|lower|low|lo|lb|floor)", r"(max(imum)?|upper|high|hi|ub|cap|ceiling)"
_VALUE_HEADINGS = {
    "correlations": (_any_of(_CORRELATION), _any_of(_ANY_VALUE, _COVARIANCE)),
    "covariances": (_any_of(_COVARIANCE), _any_of(_ANY_VALUE, _CORRELATION)),
    "matrix": (_any_of(_CORRELATION, _COVARIANCE, _ANY_VALUE),),
    "fixed": (_any_of(r"(is_)?fix(ed)? keep hold lock(ed)? mask freeze frozen"),),
    "weights": (_any_of(r"weights? w wt gewicht poids peso"),),
    "limits": (
        _any_of(r"((flow|hard|link)_)?limits?"),
        _any_of(rf"{_UPPER}(_(flow|bound))? bound"),
    ),
}
for _roles, _side in ((("lower", "floor"), _LOWER), (("upper", "ceiling"), _UPPER)):
    _VALUE_HEADINGS |= dict.fromkeys(_roles, (_any_of(rf"{_side}(_(bound|limit|corr?))?"),))
_OTHER_VALUE = _any_of(r"bounds? limits? level")
_BOOKKEEPING = _any_of(r"date year month day time period as_?of id index row no nr version")

_LABEL_HEADING = re.compile(
    r"((var(iable)?|name|label|asset|ticker|factor|risk|item|term|level|series|index|row|col(umn)?"
    r"|first|second|from|to|left|right|source|target|other|[abijxy])_?)+[012abijxy]?",
    re.IGNORECASE,
)

# Yes and no, and true and false, as the spreadsheets of the common languages have them.
_YES = _any_of(
    r"x y yes t true fix fixed keep j ja wahr waar san[tnd] oui vrai s s[i\u00ed\u00ec] sim vero",
    r"verdade(i?)ro tak pra[wv]da ano igen igaz kyll\u00e4 tosi evet \u0434\u0430",
    r"\u0438\u0441\u0442\u0438\u043d\u0430 \u662f \u306f\u3044 [\u2713\u2714]",
)
_NO = _any_of(
    r"n no f false free nein ne[eji]? falsch onwaar falskt? usann non faux falso n[a\u00e3]o nie",
    r"fa\u0142sz nepravda nem hamis ei ep\u00e4tosi hay\u0131r \u043d\u0435\u0442",
    r"\u043b\u043e\u0436\u044c \u5426 \u3044\u3044\u3048 [\u2717\u2718]",
)


@functools.lru_cache(maxsize=2**10)
def as_flag(word: str) -> str:
    """The digit 1 for a word of yes, 0 for one of no, and else the word itself."""
    return "1" if _YES.fullmatch(word) else "0" if _NO.fullmatch(word) else word


def is_total(label: str) -> bool:
    return bool(_TOTAL.fullmatch(_plain(label)))


def is_statistic(label: str) -> bool:
    """Whether a row or a column of this name describes the variables, and is not one of them."""
    plain = _QUALIFIER.sub("", _plain(label))
    return bool(_STATISTIC.fullmatch(plain) or _TOTAL.fullmatch(plain))


def is_attribute(label: str, variables: Iterable[str] = ()) -> bool:
    """Whether a label is like `weight`, `Average correlation` or `oil_p`, and unlike the labels of
    these `variables`, as `gas return` is not beside `oil return`."""

    def telling_words(text: str) -> set[str]:
        parts = _plain(text).casefold().split("_")
        return set(filter(_ATTRIBUTE.fullmatch, (parts[0], parts[-1])))

    own = telling_words(label)
    return bool(own) and all(own.isdisjoint(telling_words(other)) for other in variables)


def is_bookkeeping(heading: str) -> bool:
    return bool(_BOOKKEEPING.fullmatch(_plain(heading)))


def value_rank(heading: str, role: str) -> int | None:
    """How well a heading names the values that a file in this role should give. 0 is best."""
    patterns = enumerate(_VALUE_HEADINGS[role])
    return next((rank for rank, pattern in patterns if pattern.fullmatch(_plain(heading))), None)


def names_values(heading: str) -> bool:
    """Whether this is the heading of a column of values, in any role."""
    in_a_role = any(value_rank(heading, role) is not None for role in _VALUE_HEADINGS)
    return in_a_role or bool(_OTHER_VALUE.fullmatch(_plain(heading)))


def names_labels(heading: str) -> bool:
    """Whether this is a usual heading of a column of labels, such as `Var1` or `asset_a`."""
    return bool(_LABEL_HEADING.fullmatch(_plain(heading)))
