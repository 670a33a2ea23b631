// Three planner rules, each of which works around a fault of Spark's. planner_rules.py installs them.
//
// They run on the driver alone, and add only Spark's own kinds of node. Janino, the compiler that
// comes with Spark, has neither lambdas nor generics: hence the inner classes and the casts.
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
import org.apache.spark.sql.internal.SQLConf;
import scala.Option;
import scala.collection.JavaConverters;
import scala.runtime.AbstractFunction1;
import scala.runtime.AbstractPartialFunction;

public class PlannerRules {
  static String enabledSetting;
  static List udfNames;

  public void install(SparkSessionExtensions extensions, String rule, String setting, String names) {
    enabledSetting = setting;
    udfNames = Arrays.asList(names.split(" "));
    if (rule.equals("SubqueriesFirst")) extensions.injectPlannerStrategy(always(new SubqueriesFirst()));
    if (rule.equals("AggregatesApart")) extensions.injectPreCBORule(always(new AggregatesApart()));
    if (rule.equals("ConstantsInPivots")) extensions.injectPreCBORule(always(new ConstantsInPivots()));
  }

  /** Spark cannot remove an extension, so each rule asks this whenever it runs. */
  static boolean isOff() {
    return SQLConf.get().getConfString(enabledSetting, "true").trim().equalsIgnoreCase("false");
  }

  /**
   * A task compares the arguments of its Python functions, to send equal ones only once. By then a
   * subquery has lost its table, so two of the same shape look equal, and comparing one that calls
   * Python throws. We compute the subqueries in an earlier step, which makes them plain columns.
   */
  static class SubqueriesFirst extends SparkStrategy {
    public scala.collection.immutable.List apply(LogicalPlan plan) {
      if (!(plan instanceof BaseEvalPython) || isOff() || !callsOurUdf(plan)) return seqOf();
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
   * Spark tries to merge the aggregates of a query, and fails on a Python aggregate. We wrap ours in
   * a no-op LIMIT, which stops that if the aggregate has groups. One without groups gets a constant
   * group. That changes nothing: for no input, a Python aggregate gives no row either way.
   */
  static class AggregatesApart extends Rule {
    public TreeNode apply(TreeNode tree) {
      if (isOff()) return tree;
      LogicalPlan plan = (LogicalPlan) tree;
      Each behindLimit = new Each(Aggregate.class) {
        public Object apply(Object node) {
          Aggregate aggregate = (Aggregate) node;
          if (!hasPythonAggregate(aggregate) || !callsOurUdf(aggregate)) return aggregate;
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
   * A pivot rewrites each argument of an aggregate to `IF(column = value, argument, NULL)`, even the
   * constant that Spark's sketch aggregates take, and they then fail. We put the constant back.
   */
  static class ConstantsInPivots extends Rule {
    public TreeNode apply(TreeNode tree) {
      if (isOff()) return tree;
      return (TreeNode) ((LogicalPlan) tree).transformAllExpressions(new Each(AggregateFunction.class) {
        public Object apply(Object node) {
          if (!(node instanceof HllSketchAgg || node instanceof HllUnionAgg)) return node;
          Expression aggregate = (Expression) node;
          Expression option = withoutCondition((Expression) aggregate.children().last());
          return aggregate.withNewChildren(seqOf(aggregate.children().head(), option));
        }
      });
    }

    /** For a boolean, the optimizer has by now turned the IF into `… OR NULL` or `… AND NULL`. */
    static Expression withoutCondition(Expression option) {
      if (option instanceof If && isNull(((If) option).falseValue())) return ((If) option).trueValue();
      if (option instanceof Or && isNull(((Or) option).right())) return Literal.TrueLiteral();
      if (option instanceof And && isNull(((And) option).right())) return Literal.FalseLiteral();
      return option;
    }

    static boolean isNull(Expression value) {
      return value instanceof Literal && ((Literal) value).value() == null;
    }
  }

  static boolean callsOurUdf(LogicalPlan node) {
    for (Object call : expressionsIn(node, PythonFuncExpression.class)) {
      if (udfNames.contains(((PythonFuncExpression) call).name())) return true;
    }
    return false;
  }

  static boolean hasPythonAggregate(LogicalPlan node) {
    return !expressionsIn(node, PythonUDAF.class).isEmpty();
  }

  static List expressionsIn(LogicalPlan node, Class type) {
    List all = new ArrayList();
    for (Object expression : JavaConverters.seqAsJavaList(node.expressions())) {
      all.addAll(JavaConverters.seqAsJavaList(((Expression) expression).collect(new Each(type))));
    }
    return all;
  }

  /** Scala's `{ case node: Type => node }`, or what `apply` makes of the node. */
  static class Each extends AbstractPartialFunction {
    final Class type;

    Each(Class type) { this.type = type; }
    public boolean isDefinedAt(Object node) { return type.isInstance(node); }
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
