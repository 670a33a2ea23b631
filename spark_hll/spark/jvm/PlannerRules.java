// Mends three faults of Spark's that our functions meet, and spares them a pass through Python.
// planner_rules.py installs this.
//
// It runs on the driver alone, and adds only nodes of Spark's own. Janino, the compiler that Spark
// brings, knows neither lambdas nor generics: hence the inner classes and the casts.
package spark_hll;

import java.util.ArrayList;
import java.util.Arrays;
import java.util.List;
import org.apache.spark.sql.SparkSessionExtensions;
import org.apache.spark.sql.catalyst.expressions.*;
import org.apache.spark.sql.catalyst.expressions.aggregate.*;
import org.apache.spark.sql.catalyst.plans.logical.*;
import org.apache.spark.sql.catalyst.rules.Rule;
import org.apache.spark.sql.catalyst.trees.TreeNode;
import org.apache.spark.sql.execution.PlanLater;
import org.apache.spark.sql.execution.SparkStrategy;
import scala.Option;
import scala.collection.JavaConverters;
import scala.runtime.AbstractFunction1;
import scala.runtime.AbstractPartialFunction;

public class PlannerRules {
  public void install(SparkSessionExtensions extensions) {
    extensions.injectPlannerStrategy(always(new SubqueriesFirst()));
    extensions.injectPreCBORule(always(new AggregatesApart()));
    extensions.injectPreCBORule(always(new ConstantsInPivots()));
    extensions.injectPreCBORule(always(new ReadAnyForm()));
  }

  /**
   * A task compares the arguments of its Python functions, to send equal ones once. But a subquery
   * has lost its table on the way there, so two of one shape pass for the same, and comparing one
   * that calls Python throws. Computed in a step before, subqueries are plain columns.
   */
  static class SubqueriesFirst extends SparkStrategy {
    public scala.collection.immutable.List apply(LogicalPlan plan) {
      if (!(plan instanceof BaseEvalPython) || !callsUs(plan)) return seqOf();
      final List subqueries = new ArrayList();
      LogicalPlan calls = (LogicalPlan) plan.transformExpressions(new Each(ScalarSubquery.class) {
        public Object apply(Object subquery) {
          ExprId id = NamedExpression$.MODULE$.newExprId();
          Alias column = new Alias((Expression) subquery, "subquery", id, seqOf(), Option.empty(), seqOf());
          subqueries.add(column);
          return column.toAttribute();
        }
      });
      if (subqueries.isEmpty()) return seqOf();
      LogicalPlan child = (LogicalPlan) plan.children().head();
      subqueries.addAll(JavaConverters.seqAsJavaList(child.output()));
      calls = (LogicalPlan) calls.withNewChildren(seqOf(new Project(seqOf(subqueries.toArray()), child)));
      return seqOf(new PlanLater(new Project(plan.output(), calls)));
    }
  }

  /**
   * Spark tries to merge the aggregates of a query, and fails when it meets one in Python. It does
   * not look below a limit, except for aggregates without groups. So those get one constant group,
   * which changes nothing: for no input, a Python aggregate gives no row either way.
   */
  static class AggregatesApart extends Rule {
    public TreeNode apply(TreeNode tree) {
      LogicalPlan plan = (LogicalPlan) tree;
      Each behindLimit = new Each(Aggregate.class) {
        public Object apply(Object node) {
          Aggregate aggregate = (Aggregate) node;
          if (!hasPythonAggregate(aggregate) || !callsUs(aggregate)) return aggregate;
          if (aggregate.groupingExpressions().nonEmpty()) {
            return new LocalLimit(constant(Integer.MAX_VALUE), aggregate);
          }
          Object[] fields = new Object[aggregate.productArity()];
          for (int n = 0; n < fields.length; n++) fields[n] = aggregate.productElement(n);
          fields[0] = seqOf(constant(0));
          return Limit.apply(constant(1), (LogicalPlan) aggregate.makeCopy(fields));
        }
      };
      boolean isAlone = plan.collectWithSubqueries(new Each(Aggregate.class)).size() < 2;
      return isAlone ? plan : (TreeNode) plan.transformUpWithSubqueries(behindLimit);
    }
  }

  /**
   * A pivot hides every argument of an aggregate from the rows of other columns, even the constant
   * that Spark's sketch aggregates take. By now that reads `IF(…, 14, NULL)`, or `… OR NULL`.
   */
  static class ConstantsInPivots extends Rule {
    public TreeNode apply(TreeNode tree) {
      return (TreeNode) ((LogicalPlan) tree).transformAllExpressions(new Each(AggregateFunction.class) {
        public Object apply(Object node) {
          if (!(node instanceof HllSketchAgg || node instanceof HllUnionAgg)) return node;
          Expression aggregate = (Expression) node;
          Expression option = unhidden((Expression) aggregate.children().last());
          return aggregate.withNewChildren(seqOf(aggregate.children().head(), option));
        }
      });
    }

    static Expression unhidden(Expression option) {
      if (option instanceof If && isNull(((If) option).falseValue())) return ((If) option).trueValue();
      if (option instanceof Or && isNull(((Or) option).right())) return Literal.TrueLiteral();
      return option;
    }

    static boolean isNull(Expression value) {
      return value instanceof Literal && ((Literal) value).value() == null;
    }
  }

  /**
   * Our functions read every form of a sketch alike, so their arguments need no canonical one.
   * Spark would make it in a pass of its own, and once for each function. To `hll_key` bytes matter.
   */
  static class ReadAnyForm extends Rule {
    public TreeNode apply(TreeNode tree) {
      return (TreeNode) ((LogicalPlan) tree).transformAllExpressions(new Each(PythonUDF.class) {
        public Object apply(Object node) {
          PythonUDF call = (PythonUDF) node;
          if (!call.name().startsWith("hll_") || call.name().equals("hll_key")) return call;
          return call.mapChildren(new AsBuilt());
        }
      });
    }
  }

  static class AsBuilt extends AbstractFunction1 {
    public Object apply(Object node) {
      Expression sketch = (Expression) node;
      if (sketch instanceof Coalesce) return sketch.mapChildren(this);
      boolean isCanonical = sketch instanceof PythonUDF && ((PythonUDF) sketch).name().equals("hll_canonical");
      return isCanonical ? sketch.children().head() : sketch;
    }
  }

  static boolean callsUs(LogicalPlan node) {
    for (Object call : found(node, PythonFuncExpression.class)) {
      if (((PythonFuncExpression) call).name().startsWith("hll_")) return true;
    }
    return false;
  }

  static boolean hasPythonAggregate(LogicalPlan node) {
    return !found(node, PythonUDAF.class).isEmpty();
  }

  static List found(LogicalPlan node, Class kind) {
    List all = new ArrayList();
    for (Object expression : JavaConverters.seqAsJavaList(node.expressions())) {
      all.addAll(JavaConverters.seqAsJavaList(((Expression) expression).collect(new Each(kind))));
    }
    return all;
  }

  /** Scala's `{ case node: Kind => node }`, or what `apply` makes of the node. */
  static class Each extends AbstractPartialFunction {
    final Class kind;

    Each(Class kind) { this.kind = kind; }
    public boolean isDefinedAt(Object node) { return kind.isInstance(node); }
    public Object apply(Object node) { return node; }
  }

  static AbstractFunction1 always(final Object result) {
    return new AbstractFunction1() {
      public Object apply(Object session) { return result; }
    };
  }

  static Literal constant(int value) {
    return Literal$.MODULE$.apply(Integer.valueOf(value));
  }

  static scala.collection.immutable.List seqOf(Object... items) {
    return JavaConverters.asScalaBuffer(Arrays.asList(items)).toList();
  }
}
